"""Decides how one entry of `estimator` gets each derivative of one measure."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial

import sympy as sp

from glrsim.arrays import Floats
from glrsim.errors import InputError, NotApplicableError, RunError
from glrsim.gradients.options import Fd, SamplingSettings
from glrsim.gradients.paths.choice import METHODS, Choice, best_trial, choose
from glrsim.gradients.paths.decision import Decision
from glrsim.gradients.paths.long_vectors import LongVectors
from glrsim.gradients.paths.measured import Point
from glrsim.gradients.paths.pilot import PILOT_PATHS, Trial, pilot_values
from glrsim.gradients.paths.readings import PassDifference, Reading, Readings
from glrsim.gradients.rules.frame import jumps
from glrsim.gradients.rules.lifting import lifted
from glrsim.gradients.rules.step_rule import NoDerivativeError
from glrsim.gradients.sample_size import error_model
from glrsim.gradients.second_order import second_quantity
from glrsim.models.process.path import StagedPath
from glrsim.numerics.differences import ONE_SIDED, STENCILS, NestedStencil, Stencil, StepPilot
from glrsim.symbolic.nodes import symbol

_KINK_SAMPLES = 1 << 17  # across a jump, two slopes take more samples to tell apart than one does to find
# Down to 0.04% of the parameter's size: long paths are costly, and a second difference meets rounding early.
_FEWER_STEPS = 11


class Selector:
    """`path_for` gives the measure's path in the form for a method."""

    def __init__(
        self,
        settings: SamplingSettings,
        path_for: Callable[[str], StagedPath],
        measure: str | None,
        order: int = 1,
    ) -> None:
        self.settings, self.path_for, self.measure, self.order = settings, path_for, measure, order
        self.path = path_for(settings.name)
        self.differences = settings if isinstance(settings, Fd) else Fd(name="fd")
        self.stencil = STENCILS[self.differences.scheme]
        self.corners: list[str] = []  # where a finite difference finds two slopes, and gives their average
        self.vectors = LongVectors(self.path, settings.name, self.pivots, self.baseline)
        self._lifted: dict[int, tuple[Trial, StagedPath]] = {}

    @property
    def pivots(self) -> list[str]:
        return getattr(self.settings, "pivot", None) or []

    @property
    def baseline(self) -> float | None:
        """None if the pilot is to estimate it. A steady path's score is large, so it needs one."""
        is_given = "baseline" in self.settings.model_fields_set
        given = getattr(self.settings, "baseline", False) if is_given else bool(self.path.window)
        return None if given is True else float(given)

    def reading(self, decision: Decision | None, readings: Readings, values: Floats) -> Reading:
        """Of the derivative, or without a decision of the mean, at any parameter values."""
        if decision is None:
            return readings.mean(self.path, values)
        if trial := decision.trial:
            return readings.sums(trial.path if decision.first else self.path, values, trial.track)[0]
        assert decision.step
        points = self.stencil.points(values, self._index(decision.parameter), decision.step)
        parts = tuple(self.reading(decision.first, readings, each) for each in points)
        return PassDifference(parts, self.stencil, decision.step)

    def first(self, point: Point, name: str) -> Decision:
        method, wrt = self.settings.name, symbol(name)
        decision = Decision(name, point.at, measure=self.measure)
        if method == "fd":
            return replace(decision, step=self._step(point, decision))
        try:
            together = self.vectors.choice(point.values, name, point.wrt) if self.order == 1 else None
            if method != "auto":
                options = method, self.pivots, self.baseline
                trial = together.trials[0] if together else best_trial(self.path, point.values, wrt, *options)
                return replace(decision, trial=trial)
            choice = together or choose(self.path, point.values, wrt)
        except NoDerivativeError as error:
            raise NotApplicableError(f"{self._of}{error.message}. {ONE_SIDED}") from None
        except NotApplicableError as error:
            raise NotApplicableError(
                f"{self._of}{method} does not apply: {error.message}. {self._advice(point, wrt)}"
            ) from None
        if choice.trials:
            return replace(decision, trial=choice.trials[0], choice=choice)
        return self._checked(point, replace(decision, choice=choice), self._step(point, decision))

    def second(self, point: Point, a: Decision, b: Decision) -> Decision:
        """The derivative of the estimator of either first derivative, in the other's parameter."""
        method, found = self.settings.name, []
        orders = [(a, b.parameter), (b, a.parameter)][: 1 + (a is not b)]
        for decision in self._seconds(point, orders) if method != "fd" else ():
            if decision.trial and (decision.trial.is_sound or decision.is_zero):
                return decision
            found.append(decision)
        if valid := [each for each in found if each.trial]:
            return min(valid, key=lambda each: each.choice.trials[0].rank)
        if method not in ("auto", "fd"):
            names = second_quantity(a.parameter, b.parameter).parameter
            raise NotApplicableError(
                f"{self._of}{method} gives no second derivative in '{names}': "
                f"{found[0].choice.refusals[method]}. Use auto, which can follow one estimator by another."
            )
        first, name = min(orders, key=lambda order: order[0].trial is None)
        choice = found[0].choice if found else Choice()
        decision = Decision(name, point.at, choice=choice, first=first, measure=self.measure)
        if first.trial or self.differences.step:
            step = self._step(point, decision)
            return replace(decision, step=step) if method == "fd" else self._checked(point, decision, step)
        return self._nested(point, decision, first)

    def _nested(self, point: Point, decision: Decision, first: Decision) -> Decision:
        """Two differences of the mean need wider steps than one does, so they are chosen together."""
        inner, outer = self._index(first.parameter), self._index(decision.parameter)
        ratio = (abs(point.values[inner]) or 1.0) / (abs(point.values[outer]) or 1.0)
        stencil = NestedStencil(**asdict(self.stencil), inner=inner, ratio=ratio)
        step = self._step(point, replace(decision, first=None), stencil)
        return replace(decision, step=step, first=replace(first, step=ratio * step))

    def _seconds(self, point: Point, orders: list[tuple[Decision, str]]) -> Iterator[Decision]:
        method = self.settings.name
        for first, name in orders:
            for trial in first.choice.trials or filter(None, [first.trial]):
                try:
                    path = self._lift(trial)
                    if method == "auto":
                        choice = choose(path, point.values, symbol(name))
                    else:
                        choice = Choice(
                            [best_trial(path, point.values, symbol(name), method, self.pivots, self.baseline)]
                        )
                except NotApplicableError as refusal:
                    choice = Choice(refusals={method if method != "auto" else trial.method: refusal.message})
                best = next(iter(choice.trials), None)
                yield Decision(name, point.at, best, None, choice, replace(first, trial=trial), self.measure)

    def _lift(self, trial: Trial) -> StagedPath:
        """One path for all the second derivatives from a trial, so that they share a pass."""
        if id(trial) not in self._lifted:
            self._lifted[id(trial)] = trial, lifted(trial.path, trial.derivation, trial.baseline)
        return self._lifted[id(trial)][1]

    def _checked(self, point: Point, decision: Decision, step: float) -> Decision:
        """A finite difference that `auto` falls back on, and a note in `corners` if there is no slope."""
        what, name = "mean" if decision.first is None else "derivative", decision.parameter
        if slopes := self._step_pilot(point, decision, _KINK_SAMPLES).one_sided_slopes():
            self.corners.append(
                f"{self._of}the {what} seems to have no derivative at this value of '{name}': its slope is "
                f"about {slopes[0]:.2g} from the left and {slopes[1]:.2g} from the right. {ONE_SIDED}"
            )
        return replace(decision, step=step)

    @property
    def _of(self) -> str:
        return "" if self.measure is None else f"for '{self.measure}', "

    def _advice(self, point: Point, wrt: sp.Symbol) -> str:
        valid = []
        for method in METHODS:
            try:
                best_trial(self.path_for(method), point.values, wrt, method)
            except NoDerivativeError as error:
                return f"Nor does any other: {error.message}. {ONE_SIDED}"
            except NotApplicableError:
                continue
            valid.append(method if method != self.settings.name else f"{method} without 'pivot'")
        return f"Use {' or '.join(valid)}." if valid else "Use fd: no unbiased estimator applies."

    def _index(self, name: str) -> int:
        return self.path.parameters.index(symbol(name))

    def _pilot_outputs(
        self, first: Decision | None, points: list[Floats], most: int = PILOT_PATHS, common: bool = True
    ) -> Floats | None:
        readings = Readings(common)
        readings.wanted = [self.reading(first, readings, each) for each in points]
        with suppress(RunError):
            if not any(self.path.outside_domain(each.values) for each in readings.passes):
                return pilot_values(self.path, readings.integrand(), most)
        return None

    def _step_pilot(self, point: Point, decision: Decision, most: int = PILOT_PATHS) -> StepPilot:
        outputs, name = partial(self._pilot_outputs, decision.first, most=most), decision.parameter
        pilot = StepPilot(outputs, point.values, self._index(name), name, self.stencil)
        return replace(pilot, halvings=_FEWER_STEPS) if self.path.is_long else pilot

    def _step(self, point: Point, decision: Decision, stencil: Stencil | None = None) -> float:
        name, step = decision.parameter, self.differences.step
        if step is None:
            is_common = self.differences.numbers == "common"
            unshared = None if is_common else partial(self._pilot_outputs, decision.first, common=False)
            try:
                pilot = replace(self._step_pilot(point, decision), stencil=stencil or self.stencil)
                pilot = replace(pilot, halvings=_FEWER_STEPS) if stencil else pilot
                if self.settings.name == "auto" and not (stencil or decision.first):
                    pilot = replace(pilot, has_jumps=any(jumps(x.reward, *x.moves) for x in self.path.stages))
                return pilot.choose(error_model(self.settings), unshared)
            except NotApplicableError as refusal:
                cause = refusal.message.replace("mean", "derivative") if decision.first else refusal.message
                raise NotApplicableError(
                    f"{self._of}{cause}. Move the value a little, or try {{name: fd, scheme: forward}}."
                ) from None
        index = self._index(name)
        if step < 1e-11 * abs(point.values[index]):
            raise InputError(
                f"this is lost in rounding beside the value of '{name}'. Take a larger one.", ("step",)
            )
        self.reading(replace(decision, step=step), readings := Readings(), point.values)
        for each in readings.passes:
            if what := self.path.outside_domain(each.values):
                raise InputError(
                    f"this takes '{name}' to {each.values[index]:g}, where {what} is not above 0. "
                    "Take a smaller one.",
                    ("step",),
                )
        return step
