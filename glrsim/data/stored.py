"""A Dataset as tables of a run, from which a fit can be taken up again without its file."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from glrsim.arrays import Floats
from glrsim.data.dataset import Dataset, Observed, Origin
from glrsim.data.options import DataSettings, SourceSettings
from glrsim.data.reading import Component, DataReader
from glrsim.data.recording import recordings
from glrsim.streams import Stream
from glrsim.symbolic.syntax import indicated

KEPT_ROWS = 6_000  # of independent ones: with more, the estimates' law is as good as normal
COVARIATE, LEVEL = "covariate.", "level."
_ARRAYS = {"subject": "subjects", "time": "times", "weight": "weights"}


def as_tables(
    data: Dataset, links: Literal["none", "near", "far"], stream: Stream
) -> dict[str, dict[str, Any]]:
    """`rows` and `labels`. How far back a row `links` decides which of many rows a forecast will need."""
    numbers = np.arange(len(data))
    if len(data) > KEPT_ROWS and links == "none":
        data = data.excerpt(numbers := np.sort(stream.generator().choice(len(data), KEPT_ROWS, False)))
    elif len(data) > KEPT_ROWS and links == "near" and data.subjects is None:
        data = data.excerpt(numbers := numbers[-KEPT_ROWS:])
    rows: dict[str, Any] = {"row": numbers + 1}
    low, high = data.observed
    ends = {"value": low} if np.array_equal(low, high) else {"low": low, "high": high}
    ends |= dict(zip(("below", "above"), data.window or (), strict=False))
    rows |= {name: x for name, field in _ARRAYS.items() if (x := getattr(data, field)) is not None}
    rows |= {f"{name}.{k}": x for name, end in ends.items() for k, x in enumerate(end, 1)}
    rows |= {COVARIATE + name: x for name, x in data.covariates.items() if is_column(name)}
    rows |= {LEVEL + name: x for name, x in data.levels.items()}
    pairs = [(column, label) for column, labels in data.labels.items() for label in labels]
    return {
        "rows": rows,
        "labels": {
            name: np.array([x[k] for x in pairs], object) for k, name in enumerate(("column", "label"))
        },
    }


def is_column(covariate: str) -> bool:
    """Whether the data supply it, where glrsim makes the others."""
    return not covariate.startswith("[") or bool(indicated(covariate))


def stored_dataset(rows: pd.DataFrame, labels: pd.DataFrame) -> Dataset:
    """From those tables."""

    def named(prefix: str, kind: type) -> dict[str, Any]:
        own = (x for x in rows if x.startswith(prefix) and rows[x].notna().any())
        return {x.removeprefix(prefix): rows[x].to_numpy(kind) for x in own}

    def ends(*names: str) -> Observed | None:
        found = [np.array(list(named(f"{name}.", float).values())) for name in names]
        return Observed(found[0], found[-1]) if found[0].size else None

    observed, given = ends("value") or ends("low", "high"), rows.dropna(axis="columns", how="all")
    assert observed
    arrays = {
        field: rows[x].to_numpy(int if x == "subject" else float)
        for x, field in _ARRAYS.items()
        if x in given
    }
    by_column = () if labels.empty else labels.groupby("column", sort=False)["label"]
    return Dataset(
        observed,
        covariates=named(COVARIATE, float),
        window=ends("below", "above"),
        origin=Origin("the fit's row ", rows["row"].tolist()),
        levels=named(LEVEL, int),
        labels={column: each.tolist() for column, each in by_column},
        **arrays,
    )


class StoredReader(DataReader):
    """Gives those tables back."""

    def __init__(self, settings: SourceSettings, rows: pd.DataFrame, labels: pd.DataFrame) -> None:
        self.settings, self.table, self.notes, self.checksums = settings, None, [], {}

        self.data = stored_dataset(rows, labels)

    def covariates_on_offer(self) -> list[str]:
        return [(indicated(name) or [name])[0] for name in self.data.covariates]

    def series(self, outputs: int, covariates: Iterable[str], in_sequence: bool) -> Dataset:
        settings = self.settings
        assert isinstance(settings, DataSettings)
        rounding = [way.rounding for way in recordings(settings, outputs)]
        return replace(self.data, rounding=rounding, has_ends=bool(settings.between))

    def panel(
        self, components: Sequence[Component], in_steps: bool, covariates: Iterable[str] = ()
    ) -> Dataset:
        return self.data

    def with_levels(self, data: Dataset, column: str) -> Dataset:
        return data

    def latent(self, name: str) -> Floats:
        """Nothing after the fit looks at these."""
        return np.zeros(len(self.data))
