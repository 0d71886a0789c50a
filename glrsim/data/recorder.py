"""Records simulated values: as the `data` keys say, or as given data were recorded, for the bootstrap."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.data.columns import Columns, Listed
from glrsim.data.conditions import evaluate
from glrsim.data.dataset import Dataset, Observed, Origin
from glrsim.data.options import DataSettings
from glrsim.data.recording import Recording, observe, output_names, recordings
from glrsim.data.survival import hazards
from glrsim.errors import InputError, RunError, at_key
from glrsim.symbolic.syntax import Infix, Name, Node, names_in, parse

_AT_LIMIT = {"right": (">=", "<="), "left": ("<=", ">=")}  # with the output first, and last
_CERTAIN = 1 - 1e-15  # a hazard whose logarithm is still finite


class Recorder:
    """Writes down what a file would hold, and reads that as a file is read."""

    def __init__(self, settings: DataSettings, listed: Columns, layout: Dataset, copied: Ints) -> None:
        """`copied` has the row of `listed` behind each of the layout's."""
        self.settings, self.names = settings, output_names(len(layout.values))
        self.ways = recordings(settings, len(self.names))
        self.given: dict[str, Any] = {
            name: [source.cells[row] for row in listed.rows[copied]]
            for name in settings.covariates or ()
            if isinstance(source := listed.source(name), Listed)
        }
        if isinstance(settings.weights, str) and layout.weights is None:
            self.given[settings.weights] = [1] * len(layout)
        self.limits: list[tuple[int, str, Node]] = []
        trial = self._columns(layout, layout.values)
        for component, way in enumerate(self.ways):
            for side in _AT_LIMIT:
                if condition := getattr(way, side):
                    with at_key("data", "censored", side):
                        self._add_limit(component, side, parse(condition))
                        evaluate(parse(condition), trial)
        with at_key("data", "where"):
            evaluate(parse(settings.where or "1"), trial)

    def _add_limit(self, component: int, side: str, condition: Node) -> None:
        name, (first, last) = self.names[component], _AT_LIMIT[side]
        match condition:
            case Infix(left, ((operator, right),)) if (Name(name), first) in (
                (left, operator),
                (right, first if operator == last else None),
            ):
                self.limits.append((component, side, right if left == Name(name) else left))
            case _ if self.settings.model is None or set(names_in(condition)) & set(self.names):
                raise InputError(
                    f"to be simulated, censoring must say where a value is cut off. Write '{name} {first} "
                    "LIMIT', where LIMIT is a number, a covariate or an input of the model."
                )

    def _columns(self, true: Dataset, values: Floats) -> Columns:
        cells: Mapping[str, Sequence[Any] | Floats] = {
            **true.latent,
            **self.given,
            **dict(zip(self.names, values, strict=True)),
        }
        named = {name: Listed(each, ("covariates", name)) for name, each in cells.items()}
        return Columns(None, len(true), named, Origin())

    def written(self, true: Dataset) -> Floats:
        """The values that a file would hold: rounded, and cut off at their limits."""
        values = true.values.copy()
        for component, way in enumerate(self.ways):
            if way.rounding:
                values[component] = way.rounding.recorded(values[component])
        columns = self._columns(true, true.values)
        for component, side, node in self.limits:
            limit = np.nan_to_num(evaluate(node, columns), nan=np.inf if side == "right" else -np.inf)
            if rounding := self.ways[component].rounding:
                limit = rounding.reaching(limit, upwards=side == "right")
            values[component] = (np.minimum if side == "right" else np.maximum)(values[component], limit)
        return values

    def __call__(self, true: Dataset) -> Dataset:
        if self.settings.where is None and all(way == Recording() for way in self.ways):
            return true
        columns = self._columns(true, values := self.written(true))
        if self.settings.where is not None:
            columns.keep(np.abs(evaluate(parse(self.settings.where), columns)) > 0)
            if not len(columns):
                raise RunError("this holds in none of the simulated rows. Change it.", ("data", "where"))
        observed, window = observe(Observed.points(values[:, columns.rows]), self.ways, columns)
        return replace(true.take(columns.rows), observed=observed, window=window)


def recorded_like(data: Dataset, true: Floats, generator: np.random.Generator) -> Dataset:
    """With the same rounding, windows and missing values, and censored as the data might have been."""
    (low, high), missing, window = data.observed, data.observed.is_missing, data.limits
    new = Observed(true.copy(), true.copy())
    for k, (left, right) in enumerate(zip(*data.censored, strict=True)):
        seen = ~missing[k]
        if rounding := data.rounding_of(k):
            new.low[k], new.high[k] = rounding.interval(rounding.recorded(true[k]))
        # Censoring from the left is censoring from the right of the negated values.
        for sign, flags, near, far, entry, (own, other) in (
            (1, right, low, high, window.low, new),
            (-1, left, high, low, window.high, new[::-1]),
        ):
            if flags.any():
                times, limits = sign * np.where(flags, near[k], far[k]), np.full(len(data), np.inf)
                limits[seen] = _censoring_times(times[seen], flags[seen], sign * entry[k, seen], generator)
                beyond = (sign * true[k] >= limits) & np.isfinite(new.low[k] + new.high[k])
                own[k, beyond], other[k, beyond] = sign * limits[beyond], sign * np.inf
    new.low[missing], new.high[missing] = -np.inf, np.inf
    return replace(data, observed=new.within(window)[0])


def _censoring_times(
    times: Floats, censored: np.ndarray, entries: Floats, generator: np.random.Generator
) -> Floats:
    """The conditional bootstrap of Davison and Hinkley (1997, section 3.5).

    A censored row keeps its time. Any other draws one from the product-limit estimate of the censoring
    law, given that it is no earlier than the row's value.
    """
    at, shares = hazards(times, censored, entries, ties_stay=False)
    total = np.append(0, np.cumsum(-np.log1p(-np.minimum(shares, _CERTAIN))))
    reached = total[np.searchsorted(at, times)] + generator.exponential(size=len(times))
    return np.where(censored, times, np.append(at, np.inf)[np.searchsorted(total[1:], reached)])


def resampled(data: Dataset, generator: np.random.Generator) -> Dataset:
    """Independent rows drawn with replacement, which needs no model of how they were recorded."""
    if data.weights is None or (data.weights % 1).any():
        return data.take(np.sort(generator.integers(len(data), size=len(data))))
    counts = generator.multinomial(int(data.weights.sum()), data.weights / data.weights.sum())
    return replace(data, weights=counts.astype(float)).take(np.flatnonzero(counts))


def one_by_one(data: Dataset, by_subject: bool) -> tuple[Dataset, Ints]:
    """Each row, or each subject's series, as often as it occurred; and the row that each is a copy of."""
    if data.weights is None or (data.weights % 1).any():
        return data, np.arange(len(data))
    counts, plain = data.weights.astype(int), replace(data, weights=None)
    if not by_subject:
        return plain.take(rows := np.repeat(np.arange(len(data)), counts)), rows
    runs = [run for run in data.runs for _ in range(counts[run[-1]])]
    subjects, rows = np.repeat(np.arange(len(runs)), list(map(len, runs))), np.concatenate(runs)
    return replace(plain.take(rows), subjects=subjects), rows


def weights_vary_in_series(data: Dataset, given_rows: int) -> bool:
    """Then no series can be simulated whose rows occur that often."""
    if data.weights is None:
        return False
    return any(len(set(data.weights[run[given_rows:]])) > 1 for run in data.runs)
