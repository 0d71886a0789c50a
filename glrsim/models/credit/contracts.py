"""What is paid, given the default times (Peng, Fu, Hu, L'Ecuyer and Tuffin, Section 4.2)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import RunError
from glrsim.models.credit.scenarios import Scenarios

_DIGITS = 12  # of the total loss, to which a loss is compared with the end of a tranche


@dataclass(frozen=True, eq=False)
class Tranche:
    """The part of the portfolio's loss by maturity that lies between two amounts. It is not discounted."""

    losses: Floats
    maturity: float
    attachment: float
    detachment: float

    def absorbed(self, loss: Floats) -> Floats:
        return np.clip(loss, self.attachment, self.detachment) - self.attachment

    def value(self, scenarios: Scenarios) -> Floats:
        return self.absorbed(self.losses @ scenarios.defaulted(self.maturity).astype(float))

    def slopes(self, loss: Floats) -> tuple[Floats, Floats]:
        """(a, b): the payment's slope in a name's loss is a if it has defaulted, plus b as the ends move.

        On an end, the slopes of its two sides are averaged.
        """
        total, ends = self.losses.sum(), (self.attachment, self.detachment)
        low, high = (np.heaviside(np.round((loss - end) / total, _DIGITS), 0.5) for end in ends)
        return low - high, (high * self.detachment - low * self.attachment) / total

    def loss_slopes(self, scenarios: Scenarios) -> Floats:
        """(names, samples)."""
        defaulted = scenarios.defaulted(self.maturity).astype(float)
        inside, offset = self.slopes(self.losses @ defaulted)
        return defaulted * inside + offset


@dataclass(frozen=True, eq=False)
class KthToDefault:
    """A basket default swap: `losses` of the k-th defaulter if it is before maturity, less the premiums.

    Each premium is due at its date, unless the k-th default comes first; the share that has accrued since
    the date before is then due at once. A leg is left out by making its amounts zero.
    """

    losses: Floats
    maturity: float
    kth: int
    interest: float
    dates: Floats  # increasing, and none after maturity
    premiums: Floats

    def value(self, scenarios: Scenarios) -> Floats:
        time = self.ranked_times(scenarios)[1]
        return self.protection(time) * self.of_defaulter(self.losses, scenarios, time) - self.premium(time)[0]

    def loss_slopes(self, scenarios: Scenarios) -> Floats:
        """(names, samples)."""
        time = self.ranked_times(scenarios)[1]
        return (scenarios.times == time) * (self.protection(time) * self.losses.any())

    def ranked_times(self, scenarios: Scenarios) -> Floats:
        """(3, samples): the default times of ranks k − 1, k and k + 1, with 0 and ∞ beyond the ends."""
        names, size = scenarios.times.shape
        padded = np.empty((size, names + 2))
        padded[:, 0], padded[:, 1:-1], padded[:, -1] = 0.0, scenarios.times.T, np.inf
        padded.sort()  # NumPy's vectorised sort outruns its partition on rows this short
        return np.ascontiguousarray(padded[:, self.kth - 1 : self.kth + 2].T)

    @staticmethod
    def of_defaulter(values: Floats, scenarios: Scenarios, time: Floats) -> Floats:
        """From `values`, (..., names), those of the name that defaults at this very time; 0 if none does."""
        chosen = (scenarios.times == time).astype(float)
        return values @ chosen / np.maximum(chosen.sum(0), 1)

    def protection(self, time: Floats) -> Floats:
        """The discounted payment per unit of loss, if the k-th default is at `time`."""
        return self.discount(time) * (time < self.maturity)

    def discount(self, time: Floats) -> Floats:
        return np.exp(-self.interest * np.minimum(time, self.maturity))

    def premium(self, time: Floats) -> tuple[Floats, Floats]:
        """The discounted premiums if the k-th default is at `time`, and their derivative in that time."""
        starts, paid, rates = self._periods
        period = np.searchsorted(self.dates, time)
        accruing, elapsed = (
            rates[period] * self.discount(time),
            np.minimum(time, self.maturity) - starts[period],
        )
        return paid[period] + accruing * elapsed, accruing * (1 - self.interest * elapsed)

    @cached_property
    def _periods(self) -> tuple[Floats, Floats, Floats]:
        """Each period's start, what was paid before it, and its rate of accrual. The last has no end."""
        starts = np.append(0.0, self.dates)
        paid = np.append(0.0, np.cumsum(self.premiums * self.discount(self.dates)))
        return starts, paid, np.append(self.premiums / np.diff(starts), 0.0)


@dataclass(frozen=True, eq=False)
class CustomPayoff:
    """Any function from (samples, names) default times to (samples,) payments."""

    function: Callable[[Floats], Any]

    def value(self, scenarios: Scenarios) -> Floats:
        times = scenarios.times.T.copy()  # the function may sort it in place
        try:
            payments = np.asarray(self.function(times), dtype=float)
        except Exception as error:
            raise RunError(f"the payoff raised {type(error).__name__}: {error}") from error
        if payments.shape != times.shape[:1]:
            raise RunError(
                f"the payoff returned shape {payments.shape} for default times of shape {times.shape}. "
                "It must return one number for each row."
            )
        return payments


Contract = Tranche | KthToDefault | CustomPayoff
