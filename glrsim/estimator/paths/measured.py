"""What a sensitivity config asks about: the measure of a model, and the points at which to differentiate."""

import inspect
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.config.sensitivity import SensitivitySettings, StepMeasureSpec
from glrsim.derive.paths.phantoms import ready_for_pivots
from glrsim.derive.paths.track import mean_track
from glrsim.errors import InputError, RunError, at_key, suggest
from glrsim.estimator.paths.cliffs import Suspect, find_cliffs, with_cliffs
from glrsim.estimator.paths.pilot import pilot_rows
from glrsim.estimator.paths.walk import Pass
from glrsim.estimator.paths.whole import moves_whole_argument, no_whole_derivative
from glrsim.model.build import build_model, model_scope
from glrsim.model.expressions import Scope, read_expression
from glrsim.model.nodes import Payoff
from glrsim.model.path import OUTPUT, StagedPath, make_path
from glrsim.model.process import PREVIOUS

_MOST_POINTS_SEARCHED = 16  # for cliffs, of those under `at`; a stretched pilot also sees those nearby


@dataclass(frozen=True)
class Point:
    """Parameter values, and the parameters whose derivatives are wanted there."""

    values: Floats
    wrt: tuple[str, ...]
    at: float | None = None  # the value of the one parameter, for a point that `at` names


class MeasuredProcess:
    """Errors carry the key within the whole config."""

    def __init__(self, settings: SensitivitySettings) -> None:
        self.horizon = settings.horizon or 1
        self.payoff: _ByName | None = None
        written = settings.model.output
        spec = settings.model.model_copy(update={"output": "0"}) if callable(written) else settings.model
        with at_key("model"):
            self.model = build_model(spec)
        if self.model.outputs[1:]:
            raise InputError(
                "a sensitivity is of one output. Write the one that is meant.", ("model", "output")
            )
        scope = model_scope(spec)
        if callable(written):
            with at_key("model", "output"):
                self.model = replace(self.model, output=self._call(written, scope))
        given = settings.measure or StepMeasureSpec(mean="output")
        self.aggregate, text = next((key, value) for key, value in given if value is not None)
        with at_key("measure", self.aggregate):
            names: Scope = ChainMap(scope, {"output": OUTPUT})  # type: ignore[arg-type]
            self.measure = self._call(text, names) if callable(text) else read_expression(text, names)
        self.measure = self.measure if settings.measure else OUTPUT
        self.notes: list[str] = []
        self._known_cliffs: dict[StagedPath, list[Suspect]] = {}
        self._check_recursion(settings)
        self.wrt = self._parameters(settings)
        self.points = list(self._points(settings))

    def path(self, method: str = "fd") -> StagedPath:
        """In the form that gives the method the most inputs to choose its pivots from."""
        aggregate: Any = self.aggregate
        first_apart = method in ("auto", "conditional")
        path = make_path(self.model, self.measure, aggregate, self.horizon, self.payoff, first_apart)
        if method != "fd":
            path = with_cliffs(path, self._cliffs(path))
        return ready_for_pivots(path) if path.carried and (first_apart or method == "glr") else path

    def _cliffs(self, path: StagedPath) -> list[Suspect]:
        """At any of the points."""
        if path not in self._known_cliffs:
            points = self.points[:: -(-len(self.points) // _MOST_POINTS_SEARCHED)] + self.points[-1:]
            distinct = {each.values.tobytes(): each.values for each in points}.values()
            self._known_cliffs[path] = [x for values in distinct for x in find_cliffs(path, values)]
        return self._known_cliffs[path]

    def _call(self, function: Callable[..., Any], scope: Scope) -> sp.Expr:
        """The function's arguments are looked up by name."""
        if self.payoff:
            raise InputError("the model's output is already a Python function. Use only one.")
        try:
            arguments = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise InputError(
                "the function's arguments have no names. Wrap it, as in lambda x: f(x)."
            ) from None
        named = []
        for each in arguments:
            if each.name in scope and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
                named.append(each)
            elif each.default is each.empty:
                raise InputError(
                    f"the function takes '{each.name}', which the model lacks. {suggest(each.name, scope)}"
                )
        if not named:
            raise InputError("the function takes no name of the model. Name its arguments after the inputs.")
        self.payoff = _ByName(function, tuple(named))
        return Payoff(*(scope[each.name] for each in named))

    def _check_recursion(self, settings: SensitivitySettings) -> None:
        model = self.model
        is_markov = model.is_markov
        if not is_markov and PREVIOUS in self.path().carried:
            raise InputError(
                "'previous' is used, but the output does not depend on it. Carry the value in a 'state'.",
                ("model",),
            )
        if (is_markov or model.states) and settings.horizon is None:
            raise InputError(
                "the model is recursive, so say how many steps to take. Add, for instance, "
                "'horizon: 10' and 'measure: {mean: output}'."
            )
        if is_markov and model.initial is None:
            raise InputError("'initial' is missing. Add the first value of 'previous'.", ("model",))
        if is_markov and model.output.has(Payoff):
            raise InputError(
                "a Python function cannot feed 'previous'. Write the recursion as an expression, and give "
                "the function as the 'measure'.",
                ("model", "output"),
            )

    def _parameters(self, settings: SensitivitySettings) -> tuple[str, ...]:
        known = self.model.parameters
        if not known:
            raise InputError("there is nothing to differentiate in. Add 'parameters'.", ("model",))
        names = settings.wrt or list(settings.at if isinstance(settings.at, dict) and settings.at else known)
        for name in names:
            if name not in known:
                key = "wrt" if settings.wrt else "at"
                raise InputError(f"'{name}' is not a parameter. {suggest(name, known)}", (key,))
        return self._differentiable(list(dict.fromkeys(names)), is_asked=bool(settings.wrt or settings.at))

    def _differentiable(self, names: list[str], is_asked: bool) -> tuple[str, ...]:
        """Without those that set a number of trials, unless they were asked for."""
        path, kept = self.path(), []
        for name in names:
            if not (cause := moves_whole_argument(path, self.model.values, name)):
                kept.append(name)
            elif is_asked or (name == names[-1] and not kept):
                raise no_whole_derivative(cause, name)
            else:
                self.notes.append(f"'{name}' is left out: {cause}.")
        return tuple(kept)

    def _points(self, settings: SensitivitySettings) -> Iterator[Point]:
        at = settings.at or {}
        if isinstance(at, list):
            if len(self.wrt) > 1:
                raise InputError(f"say whose values these are, as in {{{self.wrt[0]}: [...]}}.", ("at",))
            at = {self.wrt[0]: at}
        path, values = self.path(), self.model.values
        if rest := tuple(name for name in self.wrt if name not in at):
            with at_key("model"):
                _require_defined(path, values)
            yield Point(values, rest)
        for name, numbers in at.items():
            if name not in self.wrt:
                raise InputError(f"'{name}' is not under 'wrt'. {suggest(name, self.wrt)}", ("at", name))
            for number in dict.fromkeys(numbers):
                there = np.where([each == name for each in self.model.parameters], number, values)
                with at_key("at"):
                    _require_defined(path, there, f"where {name} is {number:g}, ")
                yield Point(there, (name,), number)


@dataclass(frozen=True)
class _ByName:
    function: Callable[..., Any]
    arguments: tuple[inspect.Parameter, ...]

    def __call__(self, *arrays: Floats) -> Any:
        pairs = list(zip(self.arguments, arrays, strict=True))
        placed = [x for each, x in pairs if each.kind is each.POSITIONAL_ONLY]
        return self.function(
            *placed, **{each.name: x for each, x in pairs if each.kind is not each.POSITIONAL_ONLY}
        )


def _require_defined(path: StagedPath, values: Floats, where: str = "") -> None:
    if what := path.outside_domain(values):
        raise InputError(f"{where}{what} is not above 0.")
    try:
        outputs = pilot_rows(path, [Pass(values, (mean_track(path),))])
    except RunError as error:
        raise InputError(where + error.message) from error.__cause__
    if not np.isfinite(outputs).all():
        raise InputError(
            f"{where}the output is not finite for some draws of the inputs. Look for a log or root of a "
            "negative number, a division by zero, or a recursion that explodes."
        )
