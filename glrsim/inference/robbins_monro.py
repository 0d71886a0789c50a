"""Projected stochastic approximation, and its schedule and starts from the `sa` key."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import InputError, suggest
from glrsim.inference.options import Stepping
from glrsim.inference.starts import scattered
from glrsim.numerics.box import Box
from glrsim.progress import Countdown
from glrsim.streams import Stream

_CAUSE = "its steps are fixed. To trade precision for time, lower 'iterations' or the estimator's sample."


@dataclass(frozen=True)
class Schedule:
    gain: Floats  # one per parameter
    iterations: int
    exponent: float = 1.0
    offset: float = 0.0
    averaging: float = 0.0  # the share of the last iterates that is averaged

    def estimate(self, path: Floats) -> Floats:
        tail = path[-max(1, round(self.averaging * self.iterations)) :]
        return np.clip(tail.mean(0), tail.min(0), tail.max(0))  # rounding must not leave a bound


def robbins_monro(
    score: Callable[[Floats, int], Floats], box: Box, start: Floats, schedule: Schedule
) -> Floats:
    """theta[k] = project(theta[k-1] + gain / (k + offset)^exponent * score(theta[k-1], k)).

    Peng et al. (2020), equation 6. Returns (iterations + 1, P), beginning with the start.
    """
    path = [start]
    countdown = Countdown("This fit")
    for k in range(1, schedule.iterations + 1):
        step = schedule.gain / (k + schedule.offset) ** schedule.exponent
        path.append(box.advance(path[-1], step * score(path[-1], k)))
        countdown.report(k / schedule.iterations, f"iteration {k:,} of {schedule.iterations:,}", _CAUSE)
    return np.array(path)


_MOST_STARTS = 1_000
_SETTLING_ITERATIONS = 5


def make_schedule(settings: Stepping, box: Box) -> Schedule:
    """Raises InputError if a parameter has no gain."""
    if settings.gain is None:
        # For a score in the parameters' own units. Twice Newton's gain forgets the noisy first iterates.
        gain, offset = np.full(len(box.names), 2.0), settings.offset or _SETTLING_ITERATIONS
        return Schedule(gain, settings.iterations, settings.exponent, offset, settings.averaging)
    gains = settings.gain if isinstance(settings.gain, dict) else dict.fromkeys(box.names, settings.gain)
    gain = _by_parameter(gains, box, np.full(len(box.names), np.nan), ("gain",))
    if np.isnan(gain).any():
        raise InputError(f"'{box.names[np.argmax(np.isnan(gain))]}' has no gain. Add one.", ("gain",))
    return Schedule(gain, settings.iterations, settings.exponent, settings.offset, settings.averaging)


def make_starts(given: object, box: Box, stream: Stream) -> list[Floats]:
    """A count (the user's start, and others spread over the bounds), a list of points, or 'uniform'."""
    if given == "uniform":
        if not np.isfinite(box.high - box.low).all():
            raise InputError("a uniform start needs both bounds on every parameter. Add them.", ("starts",))
        return [stream.generator().uniform(box.low, box.high)]
    if type(given) is int and 1 <= given <= _MOST_STARTS:
        return [box.start, *scattered(box, given - 1, stream)]
    if not isinstance(given, list | tuple) or not given:
        raise InputError(
            f"expected a count, a list of starting points or 'uniform', not {given!r}.", ("starts",)
        )
    starts = []
    for index, entry in enumerate(given):
        point = entry if isinstance(entry, Mapping) or len(box.names) > 1 else {box.names[0]: entry}
        if not isinstance(point, Mapping) or not all(type(value) in (int, float) for value in point.values()):
            raise InputError(f"expected numbers by name, such as {{{box.names[0]}: 1}}.", ("starts", index))
        starts.append(_by_parameter(point, box, box.start, ("starts", index)))
        if not np.array_equal(box.project(starts[-1]), starts[-1]):
            raise InputError("this start is outside the bounds. Move it, or widen them.", ("starts", index))
    return starts


def _by_parameter(
    given: Mapping[str, float], box: Box, defaults: Floats, key: tuple[str | int, ...]
) -> Floats:
    for name in given:
        if name not in box.names:
            raise InputError(f"'{name}' is not being fitted. {suggest(name, box.names)}", (*key, name))
    return np.array(
        [given.get(name, default) for name, default in zip(box.names, defaults, strict=True)], dtype=float
    )
