"""An earlier posterior, which new rows update."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from glrsim.config.from_fit import PRIOR_KEY
from glrsim.data.continued import ContinuedReader
from glrsim.data.dataset import Dataset
from glrsim.data.files.tables import checksum
from glrsim.data.reading import DataReader
from glrsim.data.stored import stored_dataset
from glrsim.errors import InputError
from glrsim.inference.posterior.sampler import Sample
from glrsim.settings import validate
from glrsim.tasks.base import Columns, columns
from glrsim.tasks.posterior_tables import VALUE, stored_sample

_UNREAD = {"name", "description", "parameters"}  # of a model


def prior_table(settings: Any) -> Columns:
    """`prior` and `fit`, which the config of an update does not hold."""
    bounds = settings.model_dump(include={"fit"})["fit"]
    return columns(
        {
            "parameter": name,
            "law": settings.prior.get(name),
            "fit": json.dumps(bounds[name]) if name in bounds else None,
        }
        for name in {**settings.prior, **bounds}
    )


def prior_keys(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    by_name = table.set_index("parameter")
    return {
        "prior": by_name["law"].dropna().to_dict(),
        "fit": {x: json.loads(y) for x, y in by_name["fit"].dropna().items()},
    }  # type: ignore[misc]


@dataclass(frozen=True)
class EarlierPosterior:
    source: str  # the run, as the config names it
    model: Mapping[str, Any]  # as its config has it
    tables: Mapping[str, pd.DataFrame]  # of the one posterior that is meant

    @cached_property
    def data(self) -> Dataset:
        return stored_dataset(self.tables["rows"], self.tables["labels"])

    @property
    def checksums(self) -> dict[str, str]:
        return {
            self.source: checksum(self.tables["particles"]["log_weight"].to_numpy(float), *self.data.observed)
        }

    def continued(self, settings: Any, folder: Path) -> tuple[Any, DataReader]:
        """The settings with this posterior's prior and bounds, and a reader of its rows and then theirs."""
        for key in (key for key in ("prior", "fit") if getattr(settings, key)):
            raise InputError(
                f"with '{PRIOR_KEY}', the earlier run's prior and bounds hold. Remove it.", (key,)
            )
        if settings.data.simulate:
            raise InputError(
                "an update takes recorded rows. Give a 'file' or 'values'.", ("data", "simulate")
            )
        earlier = validate(
            type(settings),
            {"model": self.model, "data": {"simulate": 1}, **prior_keys(self.tables["priors"])},
        )
        mine, theirs = (each.model.model_dump(exclude=_UNREAD) for each in (settings, earlier))
        for key in (
            key for key in mine if str(mine[key]).replace(" ", "") != str(theirs[key]).replace(" ", "")
        ):
            raise self._other_model(f"its '{key}' differs")
        settings = settings.model_copy(update={"prior": earlier.prior, "fit": earlier.fit, PRIOR_KEY: None})
        return settings, ContinuedReader(settings.data, folder, self.data)

    def require_values(self, parameters: Mapping[str, float], free: Sequence[str]) -> None:
        for row in self.tables["model_values"].to_dict("records"):
            if (name := row["parameter"]) not in free and parameters.get(name) != row["value"]:
                raise self._other_model(f"it has {name} = {row['value']:g}")

    def _other_model(self, cause: str) -> InputError:
        return InputError(
            f"{self.source} is of another model, as {cause}. Use that model, or give 'prior' and all the "
            "rows.",
            ("model",),
        )

    def chain(self, number: int, names: Sequence[str]) -> tuple[Sample, int] | None:
        """With how many rows its last search saw. None if there is no such chain, or a level is new."""
        chains, particles = (
            x[x["chain"] == number] for x in (self.tables["chains"], self.tables["particles"])
        )
        if particles.empty or any(VALUE + name not in particles for name in names):
            return None
        (figures,) = chains.to_dict("records")
        return stored_sample(figures, particles, names), int(figures["surveyed_rows"])
