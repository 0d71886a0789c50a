"""Data that go on from an earlier run's rows."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from glrsim.arrays import Floats
from glrsim.data.dataset import SUBJECTS, Dataset, Origin
from glrsim.data.options import PanelSettings, SourceSettings
from glrsim.data.reading import Component, DataReader
from glrsim.errors import InputError, suggest


class ContinuedReader(DataReader):
    """Gives the `earlier` rows, and then its own. A subject with a known label goes on from its last row."""

    def __init__(self, settings: SourceSettings, folder: Path, earlier: Dataset) -> None:
        super().__init__(settings, folder)
        self.earlier = earlier

    def series(self, outputs: int, covariates: Iterable[str], in_sequence: bool) -> Dataset:
        new = super().series(outputs, covariates, in_sequence)
        return replace(self._after(new), rounding=new.rounding, has_ends=new.has_ends)

    def panel(
        self, components: Sequence[Component], in_steps: bool, covariates: Iterable[str] = ()
    ) -> Dataset:
        settings, earlier = self.settings, self.earlier
        assert isinstance(settings, PanelSettings)
        if settings.time_unit:
            raise InputError(
                "dates count from each file's first. Give the times as numbers.", ("data", "time_unit")
            )
        whole = self._after(super().panel(components, in_steps, covariates))
        assert whole.times is not None and earlier.times is not None
        if not (self.table and self.time_column(settings)):
            ends = np.append(earlier.times[earlier.lasts] + settings.interval, np.zeros(len(whole)))
            whole.times[len(earlier) :] += ends[whole.levels_of(None)[len(earlier) :]]
        for row in whole.pairs[1][~(whole.gaps > 0)][:1]:
            raise InputError(
                f"new row {row + 1 - len(earlier)} is not later than its subject's last in the earlier run. "
                "Give only "
                "the rows that came after.",
                ("data",),
            )
        return whole

    def _covariates(self, names: Iterable[str]) -> dict[str, Floats]:
        self.columns.must_occur = False  # a label may be in the earlier rows alone
        return super()._covariates(names)

    def _after(self, new: Dataset) -> Dataset:
        earlier = self.earlier
        if bool(new.labels.get(SUBJECTS)) != bool(earlier.labels.get(SUBJECTS)):
            raise InputError(
                "these rows and the earlier run's must both have subjects, or neither.", ("data",)
            )
        new = relabelled(new, earlier)
        old = replace(earlier, levels={}, window=earlier.window or (new.window and earlier.limits))
        whole, weights = old.followed_by(new), None
        if earlier.weights is not None or new.weights is not None:
            weights = np.concatenate(
                [np.ones(len(x)) if x.weights is None else x.weights for x in (earlier, new)]
            )
        subjects = None if earlier.subjects is None else whole.subjects
        return replace(
            whole, subjects=subjects, weights=weights, labels={**new.labels}, origin=Origin("joined row ")
        )

    def with_levels(self, data: Dataset, column: str) -> Dataset:
        codes, labels = self._levels(column)
        new = relabelled(
            Dataset(data.observed, levels={column: codes}, labels={column: labels}), self.earlier
        )
        codes = np.append(self.earlier.levels[column], new.levels[column])
        return replace(
            data, levels={**data.levels, column: codes}, labels={**data.labels, column: new.labels[column]}
        )


def relabelled(rows: Dataset, data: Dataset, closed: Collection[str] = ()) -> Dataset:
    """With the numbers that `data` has for its labels, and further ones for others, unless `closed`."""
    labels, codes = dict(data.labels), {}
    for column, own in {
        **rows.levels,
        **({} if rows.subjects is None else {SUBJECTS: rows.subjects}),
    }.items():
        known, given = (
            {x: k for k, x in enumerate(data.labels.get(column) or [""])},
            rows.labels[column] or [""],
        )
        for k, label in enumerate(given):
            if label not in known and column in closed:
                raise InputError(
                    f"the fit has no '{label}' in column '{column}', and so no parameter for it. "
                    f"{suggest(label, known)}",
                    place=rows.place(int(np.argmax(own == k))),
                )
            known.setdefault(label, len(known))
        labels[column] = list(known) if rows.labels[column] else []
        codes[column] = np.array([known[x] for x in given])[own]
    subjects = codes.pop(SUBJECTS, None)
    return replace(rows, subjects=subjects, levels=codes, labels=labels)
