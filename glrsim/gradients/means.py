"""The mean of a measure and its derivatives, for a model that is simulated one set of parameters at a time.

Finite differences of the mean, and of its gradient for second derivatives, serve every such model.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import GlrsimError, InputError, NotApplicableError, RunError, listing
from glrsim.gradients.estimator import Estimator, Exact, MeasureName, Quantity, Stacked, gathered, solved
from glrsim.gradients.measurable import Measurable, Solution
from glrsim.gradients.second_order import exact_curvature, pair_rows, pairs, require_few, second_quantity
from glrsim.numerics.averaging import Chunk, Integrand
from glrsim.numerics.differences import STENCILS, ErrorModel, StepPilot
from glrsim.streams import Stream

_PILOT_STEPS = 11  # each builds the model anew


def mean_quantities(wrt: Sequence[str], order: int) -> list[Quantity]:
    if order == 2:
        require_few(wrt)
    second = [second_quantity(a, b) for a, b in pairs(wrt) if order == 2]
    return [Quantity("mean"), *(Quantity("derivative", name) for name in wrt), *second]


def estimator_of_means(
    settings: Any,
    subjects: Mapping[MeasureName, Any],
    asked: Sequence[str] | None,
    order: int,
    sampled: Callable[[Any, Sequence[str]], Estimator],
) -> Estimator:
    """`sampled` gives that of a subject in some parameters. Without `asked`, those are all that it allows."""

    def wrt_of(subject: Measurable, is_exact: bool) -> tuple[Sequence[str], list[str]]:
        wrt = subject.default_wrt(is_exact) if asked is None else asked
        left = listing(name for name in subject.parameters if name not in wrt and asked is None)
        return wrt, [f"no derivative is taken in {left}, where the model is not smooth."] * bool(left)

    def exactly(is_optional: bool) -> Estimator:
        exact, notes = Exact(settings, next(iter(subjects.values())).exact_method), {}
        for name, subject in subjects.items():
            wrt, left_out = wrt_of(subject, is_exact=True)
            exact.quantities += [replace(each, measure=name) for each in mean_quantities(wrt, order)]
            solution = subject.exact_mean(subject.values, wrt, is_optional)
            exact.solvers.append(partial(_solve, subject, wrt, solution, order))
            notes[name] = [*solution.notes, *left_out]
        exact.notes += gathered(notes)
        return exact

    if exact := solved(settings, exactly):
        return exact
    parts = {}
    for name, subject in subjects.items():
        wrt, left_out = wrt_of(subject, is_exact=False)
        parts[name] = sampled(subject, wrt)
        parts[name].notes += left_out
    return parts.get(None) or Stacked(parts)


def _solve(subject: Measurable, wrt: Sequence[str], solution: Solution, order: int) -> Floats:
    values = solution.mean()
    if order == 2:
        second = exact_curvature(lambda x: subject.exact_mean(x, wrt, False).mean(), subject.parameters, wrt)
        values = np.append(values, second)
    if not np.isfinite(values).all():
        raise RunError("the equations have no finite solution. Check the size of the rates, or use lr.")
    return values


class SampledMeans(Estimator):
    """A subclass gives the samples at any parameter values, and ends its own building with `choose_steps`."""

    def __init__(self, settings: Any, subject: Measurable, wrt: Sequence[str], order: int) -> None:
        super().__init__(settings, mean_quantities(wrt, order))
        self.values, self.order, self.is_fd = subject.values, order, settings.name == "fd"
        self.places = {name: list(subject.parameters).index(name) for name in wrt}
        self.stencil = STENCILS[getattr(settings, "scheme", "central")]
        self.numbers: str = getattr(settings, "numbers", "common")
        self.steps: dict[str, float] = {}
        if self.is_fd and order == 2:
            raise NotApplicableError("fd takes first derivatives only. Use auto, or remove 'order'.")

    @abstractmethod
    def at(self, values: Floats, baseline: Any = 0.0) -> Integrand:
        """The measure and, unless it is fd, its first derivatives. Raises InputError if undefined."""

    @abstractmethod
    def baseline(self, stream: Stream) -> Any: ...

    @abstractmethod
    def pilot_size(self) -> int: ...

    def require_defined(self, values: Floats) -> None:
        self.at(values)

    def choose_steps(self, error: ErrorModel, second_step: float | None = None) -> None:
        """`second_step` is a share of each parameter's size, for a gradient that is smooth path by path."""
        self.at(self.values)  # which raises any refusal
        given = getattr(self.settings, "step", None)
        for row, (name, place) in enumerate(self.places.items() if self.is_fd or self.order == 2 else (), 1):
            fixed = given if self.is_fd else second_step and second_step * (abs(self.values[place]) or 1.0)
            self.steps[name] = step = fixed or self._pilot_step(name, 0 if self.is_fd else row, error)
            for point in self.stencil.points(self.values, place, step):
                try:
                    self.require_defined(point)
                except InputError as fault:
                    fault.message = (
                        f"a step of {step:g} takes {name} to {point[place]:g}, where {fault.message}"
                    )
                    fault.message += " Or change fd's 'step' or 'scheme'." * self.is_fd
                    raise
        if self.is_fd:
            self.quantities[1:] = [
                Quantity("derivative", x, extra={"step": h}) for x, h in self.steps.items()
            ]
            chosen = f"a pilot run chose the step {self._listed_steps}."
            biased = "the standard error leaves out the bias of a finite step."
            self.notes += [biased if given else chosen] * bool(self.steps)
        elif self.steps and not second_step:
            self.notes.append(
                f"second derivatives are differences of the first, with the steps {self._listed_steps} "
                "from a pilot run. Their bias is not in the standard error."
            )

    def integrand(self, stream: Stream) -> Integrand:
        at = partial(self.at, baseline=0.0 if self.is_fd else self.baseline(stream))
        centre = at(self.values)
        if not self.steps:
            return centre
        sides = [
            [at(x) if x[place] != self.values[place] else None for x in points]
            for place, step in zip(self.places.values(), self.steps.values(), strict=True)
            for points in [self.stencil.points(self.values, place, step)]
        ]
        further = max(sum(map(bool, runs)) for runs in sides)

        def values(chunk: Chunk) -> Floats:
            run = self._runner(chunk, centre.dimensions, self.numbers)
            middle, slopes = run(centre, 0), []
            for runs, step in zip(sides, self.steps.values(), strict=True):
                numbers = iter(range(1, 1 + further))
                rows = [run(each, next(numbers)) if each else middle for each in runs]
                slopes.append(self.stencil.apply(np.array(rows), step))
            return np.vstack([middle, *(slopes if self.is_fd else pair_rows(np.array(slopes)[:, 1:]))])

        dimensions = centre.dimensions + further * _unshared(centre.dimensions, self.numbers)
        return replace(centre, values=values, dimensions=dimensions)

    def explain(self, latex: bool) -> Iterator[str]:
        if self.is_fd:
            yield f"  {self.settings.scheme} differences, step {self._listed_steps}, {self.numbers} numbers."

    @property
    def _listed_steps(self) -> str:
        return listing(f"{step:.3g} in {name}" for name, step in self.steps.items())

    @staticmethod
    def _runner(chunk: Chunk, size: int, numbers: str) -> Callable[[Integrand, int], Floats]:
        """Each run after number 0 takes new random numbers for what it does not share."""
        uniforms, start, fresh = chunk.uniforms, deepcopy(chunk.generator), _unshared(size, numbers)

        def run(integrand: Integrand, number: int) -> Floats:
            net = uniforms[:size]
            if number and fresh:
                net = np.vstack([uniforms[size + (number - 1) * fresh :][:fresh], net[fresh:]])
            generator = deepcopy(start) if number and numbers == "common" else chunk.generator
            return np.asarray(integrand.values(Chunk(size, chunk.size, generator, net)))

        return run

    def _pilot_step(self, name: str, row: int, error: ErrorModel) -> float:
        count = self.pilot_size()

        def outputs(points: list[Floats], numbers: str = "common") -> Floats | None:
            with suppress(GlrsimError):
                runs = list(map(self.at, points))
                size, generator = runs[0].dimensions, Stream(0, ("step",)).generator()
                chunk = Chunk(size + (len(runs) - 1) * _unshared(size, numbers), count, generator)
                run = self._runner(chunk, size, numbers)
                return np.array([run(each, number)[row] for number, each in enumerate(runs)])
            return None

        unshared = None if self.numbers == "common" else partial(outputs, numbers=self.numbers)
        pilot = StepPilot(outputs, self.values, self.places[name], name, self.stencil, _PILOT_STEPS)
        try:
            return pilot.choose(error, unshared)
        except NotApplicableError as refusal:
            remedy = "Change fd's 'step' or 'scheme'." if self.is_fd else "Use exact, or remove 'order'."
            raise NotApplicableError(f"{refusal.message}. {remedy}") from None


def _unshared(dimensions: int, numbers: str) -> int:
    """Of a run's first uniforms. A portfolio's frailty is the very first."""
    return {"common": 0, "own_frailty": 1, "independent": dimensions}[numbers]
