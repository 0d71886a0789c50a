"""The data of a run: one given set, or a new one for each replication."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from glrsim.data.dataset import Dataset
from glrsim.data.reading import DataReader
from glrsim.errors import InputError
from glrsim.streams import Stream


@dataclass
class DataSource:
    """With `draw`, the data are simulated."""

    layout: Dataset  # the given rows, or rows like those that will be simulated
    reader: DataReader | None  # while the task is being built
    draw: Callable[[Stream], Dataset] | None = None
    fixed_stream: Stream | None = None  # makes every replication see the same simulated data
    truth: Mapping[str, float] = field(default_factory=dict)  # the values that simulated data are drawn with

    def __post_init__(self) -> None:
        self.notes = self.reader.notes if self.reader else []
        self.checksums = self.reader.checksums if self.reader else {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "reader": None}  # a worker needs the numbers, and not the file's text

    @property
    def is_one_data_set(self) -> bool:
        return self.draw is None or self.fixed_stream is not None

    def sample(self, stream: Stream) -> Dataset:
        """A replication's data."""
        return self.draw(self.fixed_stream or stream) if self.draw else self.layout

    def observe_inputs(self, names: Sequence[str]) -> None:
        """Have the data hold these inputs' values too. In a file they are columns."""
        for name in names:
            if self.draw and name not in self.layout.latent:
                raise InputError(
                    f"the estimator 'input' needs an input named '{name}' here too.", ("data", "model")
                )
            if not self.draw:
                if not self.reader or (values := self.reader.latent(name)) is None:
                    raise InputError(
                        f"the estimator 'input' needs a column '{name}' with that input's values.", ("data",)
                    )
                self.layout = replace(self.layout, latent={**self.layout.latent, name: values})
