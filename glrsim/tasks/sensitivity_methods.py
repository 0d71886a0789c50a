"""One entry of `estimator`, checked against the model and planned."""

from contextlib import suppress
from dataclasses import dataclass, field

import sympy as sp

from glrsim.config import sensitivity as schema
from glrsim.config.sampling import SamplingSettings
from glrsim.derive.paths.derivation import NoDerivativeError
from glrsim.errors import InputError, NotApplicableError, suggest
from glrsim.estimator.paths.choice import METHODS, Choice, best_trial, choose
from glrsim.estimator.paths.differences import pilot_step
from glrsim.estimator.paths.pilot import Trial
from glrsim.estimator.paths.readings import Readings
from glrsim.model.expressions import symbol
from glrsim.sampling.differences import STENCILS, error_model
from glrsim.tasks.sampling import whole_design
from glrsim.tasks.sampling_tables import Quantity
from glrsim.tasks.sensitivity_subject import Point, Subject


@dataclass(frozen=True)
class Decision:
    """How one derivative is estimated: by a trial's track, or by differences with a step."""

    parameter: str
    at: float | None
    trial: Trial | None = None
    step: float | None = None
    choice: Choice = field(default_factory=Choice)


class Method:
    def __init__(self, settings: SamplingSettings, subject: Subject) -> None:
        self.settings, self.subject = settings, subject
        self.differences = settings if isinstance(settings, schema.Fd) else schema.Fd(name="fd")
        self.path = subject.path(settings.name)
        self.plan = Readings(self.path, common=self.differences.numbers == "common")
        self.quantities: list[Quantity] = []
        self.decisions: list[Decision] = []
        self._check_pivots()
        for point in subject.points:
            if settings.name == "lr" and point.at is not None:
                self._add_reweighted(point, point.at)
                continue
            self.plan.add_mean(point.values)
            self.quantities.append(Quantity("mean", None if point.at is None else point.wrt[0], point.at))
            for name in point.wrt:
                self._add_derivative(point, name)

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
            self.plan.add_sums(point.values, decision.trial.track)
        else:
            assert decision.step
            stencil = STENCILS[self.differences.scheme]
            self.plan.add_difference(point.values, self._index(name), stencil, decision.step)
        self.decisions.append(decision)
        step = {"step": decision.step} if decision.step else None
        is_zero = decision.trial is not None and all(row[0] == 0 for row in decision.trial.track.rows)
        self.quantities.append(Quantity("derivative", name, point.at, step, is_exact=is_zero))

    def _add_reweighted(self, point: Point, at: float) -> None:
        (name,), values = point.wrt, self.subject.model.values
        if not any(each.parameter == name for each in self.decisions):
            self.decisions.append(self._decide(Point(values, point.wrt), name))
        self.plan.add_reweighted(values, symbol(name), at, self.baseline)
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
            raise NotApplicableError(
                f"{error.message}. For the derivative from the right, use {{name: fd, scheme: forward}}."
            ) from None
        except NotApplicableError as error:
            raise NotApplicableError(
                f"{method} does not apply: {error.message}. {self._advice(point, wrt)}"
            ) from None
        if choice.trials:
            return Decision(name, point.at, choice.trials[0], choice=choice)
        return Decision(name, point.at, step=self._step(point, name), choice=choice)

    def _advice(self, point: Point, wrt: sp.Symbol) -> str:
        valid = []
        for method in METHODS:
            with suppress(NotApplicableError):
                best_trial(self.subject.path(method), point.values, wrt, method)
                valid.append(method if method != self.settings.name else f"{method} without 'pivot'")
        return f"Use {' or '.join(valid)}." if valid else "Use fd: no unbiased estimator applies."

    def _index(self, name: str) -> int:
        return list(self.subject.model.parameters).index(name)

    def _step(self, point: Point, name: str) -> float:
        settings, index = self.settings, self._index(name)
        stencil, step = STENCILS[self.differences.scheme], self.differences.step
        if step is None:
            error = error_model(
                whole_design(settings).samples, settings.sampler == "sobol", settings.target_error
            )
            try:
                return pilot_step(self.path, point.values, index, stencil, self.plan.common, error)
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
