"""The sensitivity of a model in the expression language, and a plan for each estimator of it."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import Any

import sympy as sp

from glrsim.arrays import Floats
from glrsim.config import sensitivity as schema
from glrsim.config.sampling import SamplingSettings
from glrsim.derive.paths.step_rule import NoDerivativeError
from glrsim.derive.paths.track import mean_track
from glrsim.errors import InputError, NotApplicableError, RunError, listing, suggest
from glrsim.estimator.paths.choice import METHODS, best_trial, choose
from glrsim.estimator.paths.decision import Decision, explain_decision, reasons
from glrsim.estimator.paths.measured import MeasuredProcess, Point
from glrsim.estimator.paths.pilot import pilot_rows, pilot_values
from glrsim.estimator.paths.readings import Readings
from glrsim.estimator.paths.tails import Tails
from glrsim.estimator.paths.walk import Pass
from glrsim.estimator.plan import PART_SAMPLES, Quantity, Question, SampledPlan
from glrsim.model.expressions import symbol
from glrsim.model.path import OUTPUT
from glrsim.model.printing import describe_model, show
from glrsim.sampling.averaging import Integrand, whole_design
from glrsim.sampling.differences import ONE_SIDED, STENCILS, error_model
from glrsim.sampling.step_choice import StepPilot
from glrsim.streams import Stream

_AGGREGATES = {"final": "at the last of", "mean": "averaged over", "total": "summed over"}
_FEWEST_PART_SAMPLES = 1 << 14
_KINK_SAMPLES = 1 << 17  # across a jump, two slopes take more samples to tell apart than one does to find


class PathQuestion(Question):
    """The mean of a measure of a process, and its derivatives."""

    form = "expression"

    def __init__(self, settings: schema.SensitivitySettings) -> None:
        self.subject = MeasuredProcess(settings)
        self.notes = self.subject.notes

    def prepare(self, settings: SamplingSettings) -> "PathPlan":
        return PathPlan(settings, self.subject)

    def describe(self, latex: bool) -> list[str]:
        subject = self.subject
        what = show(subject.measure.xreplace({OUTPUT: sp.Symbol("output")}), latex)
        steps = f", {_AGGREGATES[subject.aggregate]} {subject.horizon:,} steps" * (subject.horizon > 1)
        asked = f"The mean of {what}{steps}, and its derivative in {', '.join(subject.wrt)}."
        return [*describe_model(subject.model, latex), "", asked]


class PathPlan(SampledPlan):
    def __init__(self, settings: SamplingSettings, subject: MeasuredProcess) -> None:
        super().__init__(settings)
        self.subject = subject
        self.part_samples = max(4 * PART_SAMPLES // (3 + subject.horizon), _FEWEST_PART_SAMPLES)
        self.differences = settings if isinstance(settings, schema.Fd) else schema.Fd(name="fd")
        self.path = subject.path(settings.name)
        self.readings = Readings(self.path, common=self.differences.numbers == "common")
        self.decisions: list[Decision] = []
        self._check_pivots()
        for point in subject.points:
            if settings.name == "lr" and point.at is not None:
                self._add_reweighted(point, point.at)
                continue
            self.readings.add_mean(point.values)
            self.quantities.append(Quantity("mean", None if point.at is None else point.wrt[0], point.at))
            for name in point.wrt:
                self._add_derivative(point, name)
        if settings.name == "auto":
            self.notes = reasons(self.decisions)
            self.warnings += [
                f"no unbiased estimator applies to '{each.parameter}', so its derivative is a finite "
                "difference, whose bias is not in the standard error."
                for each in self.decisions
                if each.step
            ]
        self.tails = self._tails_to_sample()

    def integrand(self, stream: Stream) -> Integrand:
        if self.tails:
            return self.tails.weighted(self.readings.integrand(stretched=True))
        return self.readings.integrand()

    def _tails_to_sample(self) -> Tails | None:
        """Where a result rests on events that plain samples miss, `auto` goes there and the others warn."""
        try:
            pilot = pilot_values(self.path, self.readings.integrand(stretched=True))
        except RunError:  # a payoff function that rejects values so far out
            return None
        # A target's first rounds may be as small as a pilot.
        tails = Tails.of(
            pilot, pilot.shape[1] if self.settings.target_error else whole_design(self.settings).samples
        )
        if not tails.is_missed.any():
            return None
        missed = listing((each.name for each in compress(self.quantities, tails.is_missed)), most=3)
        if self.settings.name == "auto" and tails.is_defined:
            self.notes.append(f"the tails are sampled by importance, as rare events weigh on {missed}.")
            return tails
        remedy = "Use auto, which samples them by importance" if tails.is_defined else "Take far more samples"
        self.warnings.append(
            f"events too rare for this sample weigh on {missed}, so the error may be far above the standard "
            f"error. {remedy}."
        )
        return None

    def explain(self, latex: bool) -> Iterator[str]:
        yield from (f"  {note}" for note in self.notes)
        if self.settings.name == "lr" and any(each.at is not None for each in self.quantities):
            yield "  One sample at the model's own values is reweighted to each value under 'at'."
        for name in self.subject.wrt:
            decision = next(each for each in self.decisions if each.parameter == name)
            yield from explain_decision(decision, self.differences, latex)

    @property
    def pivots(self) -> list[str]:
        return getattr(self.settings, "pivot", None) or []

    @property
    def baseline(self) -> float | None:
        """None if the pilot is to estimate it."""
        given = getattr(self.settings, "baseline", False)
        return None if given is True else float(given)

    def _check_pivots(self) -> None:
        names = [each.name for each in self.subject.model.inputs]
        for name in self.pivots:
            if name not in names:
                raise InputError(f"'{name}' is not an input. {suggest(name, names)}", ("pivot",))

    def _add_derivative(self, point: Point, name: str) -> None:
        decision = self._decide(point, name)
        if decision.trial:
            self.readings.add_sums(point.values, decision.trial.track)
        else:
            assert decision.step
            stencil = STENCILS[self.differences.scheme]
            self.readings.add_difference(point.values, self._index(name), stencil, decision.step)
        self.decisions.append(decision)
        step = {"step": decision.step} if decision.step else None
        is_zero = decision.trial is not None and all(row[0] == 0 for row in decision.trial.track.rows)
        self.quantities.append(Quantity("derivative", name, point.at, step, is_exact=is_zero))

    def _add_reweighted(self, point: Point, at: float) -> None:
        (name,), values = point.wrt, self.subject.model.values
        if not any(each.parameter == name for each in self.decisions):
            self.decisions.append(self._decide(Point(values, point.wrt), name))
        self.readings.add_reweighted(values, symbol(name), at, self.baseline)
        self.quantities += [Quantity("mean", name, at), Quantity("derivative", name, at)]

    def _decide(self, point: Point, name: str) -> Decision:
        method, wrt = self.settings.name, symbol(name)
        if method == "fd":
            return Decision(name, point.at, step=self._step(point, name))
        try:
            if method != "auto":
                trial = best_trial(self.path, point.values, wrt, method, self.pivots, self.baseline)
                return Decision(name, point.at, trial)
            choice = choose(self.path, point.values, wrt)
        except NoDerivativeError as error:
            raise NotApplicableError(f"{error.message}. {ONE_SIDED}") from None
        except NotApplicableError as error:
            raise NotApplicableError(
                f"{method} does not apply: {error.message}. {self._advice(point, wrt)}"
            ) from None
        if choice.trials:
            return Decision(name, point.at, choice.trials[0], choice=choice)
        step = self._step(point, name)
        if slopes := self._step_pilot(point, name, most=_KINK_SAMPLES).one_sided_slopes():
            self.warnings.append(
                f"the mean seems to have no derivative at this value of '{name}': its slope is about "
                f"{slopes[0]:.2g} from the left and {slopes[1]:.2g} from the right, and the result is their "
                f"average. {ONE_SIDED}"
            )
        return Decision(name, point.at, step=step, choice=choice)

    def _advice(self, point: Point, wrt: sp.Symbol) -> str:
        valid = []
        for method in METHODS:
            try:
                best_trial(self.subject.path(method), point.values, wrt, method)
            except NoDerivativeError as error:
                return f"Nor does any other: {error.message}. {ONE_SIDED}"
            except NotApplicableError:
                continue
            valid.append(method if method != self.settings.name else f"{method} without 'pivot'")
        return f"Use {' or '.join(valid)}." if valid else "Use fd: no unbiased estimator applies."

    def _index(self, name: str) -> int:
        return list(self.subject.model.parameters).index(name)

    def _pilot_outputs(self, points: list[Floats], **options: Any) -> Floats | None:
        with suppress(RunError):
            if not any(map(self.path.outside_domain, points)):
                return pilot_rows(
                    self.path, [Pass(each, (mean_track(self.path),)) for each in points], **options
                )
        return None

    def _step_pilot(self, point: Point, name: str, **options: Any) -> StepPilot:
        stencil = STENCILS[self.differences.scheme]
        return StepPilot(
            partial(self._pilot_outputs, **options), point.values, self._index(name), name, stencil
        )

    def _step(self, point: Point, name: str) -> float:
        settings, index = self.settings, self._index(name)
        stencil, step = STENCILS[self.differences.scheme], self.differences.step
        if step is None:
            unshared = None if self.readings.common else partial(self._pilot_outputs, common=False)
            try:
                return self._step_pilot(point, name).choose(error_model(settings), unshared)
            except NotApplicableError as refusal:
                raise NotApplicableError(
                    f"{refusal.message}. Move the value a little, or try {{name: fd, scheme: forward}}."
                ) from None
        if step < 1e-11 * abs(point.values[index]):
            raise InputError(
                f"this is lost in rounding beside the value of '{name}'. Take a larger one.", ("step",)
            )
        for values in stencil.points(point.values, index, step):
            if what := self.path.outside_domain(values):
                raise InputError(
                    f"this takes '{name}' to {values[index]:g}, where {what} is not above 0. "
                    "Take a smaller one.",
                    ("step",),
                )
        return step
