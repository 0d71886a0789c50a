"""The `data` key of a model in the expression language."""

from typing import Any, Self

from pydantic import model_validator

from glrsim.config.settings import Count, Seed
from glrsim.config.tables import FileSettings, Name


class DataSettings(FileSettings):
    column: Name | None = None
    values: list[Any] | None = None
    simulate: Count | None = None
    model: Any = None  # to simulate from, if not the one that is fitted
    seed: Seed | None = None  # makes every replication see the same simulated data

    @model_validator(mode="before")
    @classmethod
    def _file_name_alone(cls, given: object) -> object:
        return {"file": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if sum(source is not None for source in (self.file, self.values, self.simulate)) != 1:
            raise ValueError("give just one of 'file', 'values' and 'simulate'")
        given = {key for key in self.model_fields_set if getattr(self, key) is not None}
        if self.simulate is None and (stray := given & {"model", "seed"}):
            raise ValueError(f"'{min(stray)}' goes with 'simulate'. Remove it")
        if self.file is None and (stray := given & {"column", *FileSettings.model_fields}):
            raise ValueError(f"'{min(stray)}' goes with 'file'. Remove it")
        return self
