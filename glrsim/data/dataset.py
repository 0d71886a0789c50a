"""Observations of any kind of model, as they were recorded."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.errors import listing

SUBJECTS, OUTPUTS = "[subject]", "[output]"
ATOM_ROUNDING = 1e-12  # relative, between a value as it is written and as a model computes it
_OPEN_END = 1e-9  # of an interval, by which an end that it excludes is moved inwards


class Observed(NamedTuple):
    """Each value lies from `low` to `high`. Equal ends make it a point, and two infinite ones missing.

    Both ends are included. One that is not, as in rounding, is moved inwards by a billionth of the interval.
    """

    low: Floats  # (components, rows)
    high: Floats

    @classmethod
    def points(cls, values: Floats) -> "Observed":
        """From exact values, with NaN for those that are missing."""
        values = np.atleast_2d(values)
        if not (missing := np.isnan(values)).any():
            return cls(values, values)
        return cls(np.where(missing, -np.inf, values), np.where(missing, np.inf, values))

    @property
    def is_missing(self) -> np.ndarray:
        return np.isinf(self.low) & np.isinf(self.high)

    def take(self, rows: Ints) -> "Observed":
        low = self.low[:, rows]
        return Observed(low, low if self.low is self.high else self.high[:, rows])

    @property
    def loosened(self) -> "Observed":
        """With room around each point, so that 0.07 is the atom 0.1 * 0.7."""
        slack = np.where(self.low == self.high, ATOM_ROUNDING * np.abs(self.low), 0)
        return Observed(self.low - slack, self.high + slack)

    def within(self, window: "Observed") -> tuple["Observed", "Observed"]:
        """The parts inside the window, and the window. A missing value stays so, and gets an open one."""
        missing = self.is_missing
        window = Observed(np.where(missing, -np.inf, window.low), np.where(missing, np.inf, window.high))
        return Observed(np.maximum(self.low, window.low), np.minimum(self.high, window.high)), window


class Rounding(NamedTuple):
    """To a multiple of `step`. A half goes up, as in the function `round`."""

    step: float
    way: str  # nearest, down or up

    def recorded(self, values: Floats) -> Floats:
        steps = values / self.step
        whole = np.ceil(steps) if self.way == "up" else np.floor(steps + 0.5 * (self.way == "nearest"))
        return self._multiple(whole)

    def reaching(self, limit: Floats, upwards: bool) -> Floats:
        """The first multiple at or beyond the limit."""
        nearest = self._multiple(whole := np.round(limit / self.step))
        return self._multiple(whole + (nearest < limit) if upwards else whole - (nearest > limit))

    def interval(self, recorded: Floats) -> tuple[Floats, Floats]:
        """The true values that are recorded so."""
        first = np.round(recorded / self.step) - {"down": 0, "nearest": 0.5, "up": 1}[self.way]
        low, high, inwards = self._multiple(first), self._multiple(first + 1), _OPEN_END * self.step
        if self.way == "up":
            return np.where(np.isinf(low), low, np.maximum(low + inwards, np.nextafter(low, high))), high
        return low, np.where(np.isinf(high), high, np.minimum(high - inwards, np.nextafter(high, low)))

    def _multiple(self, count: Floats) -> Floats:
        """3 / 10 is the number that 0.3 is read as, and 3 * 0.1 is not."""
        return (count / (1 / self.step) if self.step < 1 else count * self.step) + 0.0


@dataclass(frozen=True)
class Origin:
    """Where the rows stand, for messages."""

    place: str = "simulated row "  # completed by a row's number
    numbers: Sequence[int] | None = None  # by default, counted from 1
    file: str | None = None
    positions: Ints | None = None  # of these rows in a whole that the above describe

    def take(self, rows: Ints) -> "Origin":
        if self.positions is not None:
            return replace(self, positions=self.positions[rows])
        if isinstance(numbers := self.numbers, range):  # which NumPy would spell out slowly
            return replace(self, numbers=np.arange(numbers.start, numbers.stop, numbers.step)[rows].tolist())
        return replace(self, numbers=numbers and np.asarray(numbers)[rows].tolist())


@dataclass(frozen=True, eq=False)
class Dataset:
    """Rows in the order in which they were given. A subject's rows need not be adjacent."""

    observed: Observed
    subjects: Ints | None = None  # None: all rows are of one
    times: Floats | None = None  # None: a subject's rows are one step apart
    covariates: Mapping[str, Floats] = field(default_factory=dict)
    latent: Mapping[str, Floats] = field(default_factory=dict)  # states and inputs, where those are known
    weights: Floats | None = None  # how many times each row occurred
    window: Observed | None = None  # values outside never reach the data; each row lies inside its own
    origin: Origin = Origin()
    rounding: Sequence[Rounding | None] = ()  # of each component, for data that are to be like these
    has_ends: bool = False  # each row came as two ends, by no rule that is known
    levels: Mapping[str, Ints] = field(default_factory=dict)  # of the columns under `per` and `each`
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of those, the SUBJECTS and OUTPUTS

    def __len__(self) -> int:
        return self.observed.low.shape[1]

    @cached_property
    def values(self) -> Floats:
        """(components, rows), with NaN for what is no point."""
        low, high = self.observed
        return low if low is high else np.where(low == high, low, np.nan)

    @property
    def limits(self) -> Observed:
        """The window, or an open one."""
        shape = self.observed.low.shape
        return self.window or Observed(np.broadcast_to(-np.inf, shape), np.broadcast_to(np.inf, shape))

    @cached_property
    def censored(self) -> tuple[np.ndarray, np.ndarray]:
        """Where a value may lie anywhere below its upper end, and where anywhere above its lower end."""
        (low, high), limits = self.observed, self.limits
        steps = [[rounding.step if (rounding := self.rounding_of(k)) else 0] for k in range(len(low))]
        is_wide = (high - low > (1 + _OPEN_END) * np.array(steps)) & ~self.observed.is_missing
        right = is_wide & (high >= limits.high)
        return is_wide & (low <= limits.low) & ~right, right

    def rounding_of(self, component: int) -> Rounding | None:
        return self.rounding[component] if self.rounding else None

    def levels_of(self, column: str | None) -> Ints:
        """Each row's level of a column, or with None its subject, counted from 0."""
        if column:
            return self.levels[column]
        return np.zeros(len(self), int) if self.subjects is None else self.subjects

    def take(self, rows: Ints) -> "Dataset":
        """These rows, in this order."""
        by_row = {
            name: x[rows]
            for name in ("subjects", "times", "weights")
            if (x := getattr(self, name)) is not None
        }
        return replace(
            self,
            observed=self.observed.take(rows),
            covariates={name: values[rows] for name, values in self.covariates.items()},
            latent={name: values[rows] for name, values in self.latent.items()},
            levels={name: values[rows] for name, values in self.levels.items()},
            window=self.window and self.window.take(rows),
            origin=self.origin.take(rows),
            **by_row,
        )

    def with_covariates(self, columns: Mapping[str, Floats]) -> "Dataset":
        """Beside those that it has, or in their place."""
        return replace(self, covariates={**self.covariates, **columns})

    def followed_by(self, other: "Dataset") -> "Dataset":
        """Further rows, of weight 1 unless they go on from a subject's last, and with no window."""

        def both(one: Any, more: Any) -> Any:
            return np.concatenate([one, more], -1)

        weights = None
        if self.weights is not None:
            last = np.ones(max(self.levels_of(None).max(), other.levels_of(None).max()) + 1)
            last[self.levels_of(None)] = self.weights
            weights = both(self.weights, last[other.levels_of(None)])
        return replace(
            self,
            observed=Observed(*map(both, self.observed, other.observed)),
            subjects=both(self.levels_of(None), other.levels_of(None)),
            times=None if self.times is None or other.times is None else both(self.times, other.times),
            covariates={name: both(x, other.covariates[name]) for name, x in self.covariates.items()},
            levels={name: both(x, other.levels[name]) for name, x in self.levels.items()},
            latent={},
            weights=weights,
            window=self.window and Observed(*map(both, self.window, other.limits)),
            origin=Origin("row "),
        )

    @cached_property
    def lasts(self) -> Ints:
        """Each subject's last row."""
        return np.array([run[-1] for run in self.runs])

    @cached_property
    def positions(self) -> Ints:
        """Of each row within its subject, from 0."""
        order, lengths = self.in_order(0), list(map(len, self.runs))
        found = np.empty(len(self), int)
        found[order] = np.arange(len(self)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        return found

    def excerpt(self, rows: Ints) -> "Dataset":
        """As `take`, but messages go on numbering the rows as they do here."""
        whole = (
            self.origin
            if self.origin.positions is not None
            else replace(self.origin, positions=np.arange(len(self)))
        )
        return replace(self, origin=whole).take(rows)

    @cached_property
    def runs(self) -> list[Ints]:
        """Each subject's rows, in order."""
        if self.subjects is None:
            return [np.arange(len(self))]
        order = np.argsort(self.subjects, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.subjects[order])) + 1)

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The earlier and the later row of each pair of a subject's successive rows."""
        subjects = np.zeros(len(self)) if self.subjects is None else self.subjects
        order = np.argsort(subjects, kind="stable")
        same = np.diff(subjects[order]) == 0
        return order[:-1][same], order[1:][same]

    @cached_property
    def gaps(self) -> Floats:
        """The time between the rows of each pair."""
        earlier, later = self.pairs
        return np.ones(len(later)) if self.times is None else self.times[later] - self.times[earlier]

    def in_order(self, skipped: int) -> Ints:
        """The rows of one subject after another, without each one's first so many."""
        if self.subjects is None:
            return np.arange(int(skipped), len(self))
        order = np.argsort(self.subjects, kind="stable")
        if not skipped:
            return order
        subjects = self.subjects[order]
        return order[skipped:][subjects[skipped:] == subjects[:-skipped]]

    def covariate_table(self, names: Iterable[object]) -> Floats:
        """(names, rows)."""
        return np.reshape([self.covariates[str(name)] for name in names], (-1, len(self)))

    def place(self, row: int) -> str:
        """Where one row stands, for an error."""
        origin = self.origin
        position = row if origin.positions is None else origin.positions[row]
        return f"{origin.place}{position + 1 if origin.numbers is None else origin.numbers[position]}"

    def name_rows(self, rows: Ints) -> str:
        """Rows are counted from 0 here, and from 1 in the text."""
        origin, plural = self.origin, "s" * (len(rows) > 1)
        rows = rows if origin.positions is None else origin.positions[rows]
        listed = np.asarray(origin.numbers)[rows] if origin.numbers and not origin.file else rows
        text = f"row{plural} {listing(listed + 1)}"
        if origin.file and origin.numbers:
            text += f" (line{plural} {listing(origin.numbers[row] for row in rows)} of {origin.file})"
        return text
