"""The measures of a model's paths, as `measure`, `until` and `horizon` give them."""

import inspect
import math
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.distributions.inputs import standardised
from glrsim.errors import InputError, Key, RunError, at_key, suggest
from glrsim.gradients.estimator import MeasureName
from glrsim.gradients.options import PathKeys, StepMeasureSpec
from glrsim.gradients.paths.cliffs import Suspect, find_cliffs, with_cliffs
from glrsim.gradients.paths.infinite_means import require_finite_mean
from glrsim.gradients.paths.pilot import pilot_rows, pilot_visits
from glrsim.gradients.paths.steps import Pass
from glrsim.gradients.rules.phantoms import ready_for_pivots
from glrsim.models.process.build import build_model, model_scope, rounded_as_written
from glrsim.models.process.definition import PREVIOUS
from glrsim.models.process.path import MEASURE, OUTPUT, Measure, StagedPath, Window, make_path, mean_track
from glrsim.models.process.positions import check_positions, require_inside
from glrsim.models.process.program import Payoff
from glrsim.models.process.spec import ModelSpec, by_name
from glrsim.symbolic.expressions import Scope, read_expression, translate
from glrsim.symbolic.indexing import Index
from glrsim.symbolic.nodes import nodes_of
from glrsim.symbolic.printing import show
from glrsim.symbolic.syntax import Prefix, parse
from glrsim.symbolic.vectors import flattened

_MOST_POINTS_SEARCHED = 16  # for cliffs; a stretched pilot also sees those nearby
_AGGREGATES = {"final": "at the last of", "mean": "averaged over", "total": "summed over"}


class Measures:
    """Errors carry the key within the whole config.

    `outers` gives, by name, an expression of `measure` to take in that measure's place. `for_law` lets
    a measure be infinite, as no mean is wanted.
    """

    def __init__(
        self,
        spec: ModelSpec,
        keys: PathKeys,
        outers: Mapping[MeasureName, str] | None = None,
        for_law: bool = False,
    ) -> None:
        self.for_law = for_law
        self.warnings: list[str] = []
        self._payoffs: dict[MeasureName, _ByName] = {}
        self._known_cliffs: dict[tuple[StagedPath, bytes], list[Suspect]] = {}
        self._lengths: dict[tuple[MeasureName, bytes], StagedPath] = {}
        self._have_means: set[tuple[MeasureName, bytes]] = set()
        self._has_measure = bool(keys.measure)
        written: Any = spec.output
        spec = spec.model_copy(update={"output": "0"}) if callable(written) else spec
        with at_key("model"):
            self.model = build_model(spec)
        if self.model.outputs[1:] and not keys.measure:
            raise InputError(
                "the model has several outputs. Say which is meant, as in 'measure: {mean: output_1}'.",
                ("model", "output"),
            )
        scope: Any = model_scope(spec)
        self._scope = ChainMap(scope, {"output": scope["output"]})  # so that 'output' is suggested too
        self.specs = by_name(keys.measure or StepMeasureSpec(mean="output"))
        if callable(written):
            with at_key("model", "output"):
                self.model = replace(self.model, output=self._call(written, scope, list(self.specs)))
        with at_key("until"):
            until = self._condition(keys.until) if keys.until else sp.S.Zero
        shared, positions, self.by_name = dict(scope.positions), {}, {}
        for name in self.specs:
            scope.positions = dict(shared)
            self.by_name[name] = self._read(name, keys, until)
            positions[name] = tuple(scope.positions)
        self.positions = [x for own in positions.values() for x in own]
        for name, text in (outers or {}).items():
            outer = read_expression(text, ChainMap({"measure": MEASURE}, self._scope))
            self.by_name[name] = replace(self.by_name[name], outer=outer)
        del self._scope
        watched = (x for each in self.by_name.values() for x in (each.expr, each.until))
        self.model = rounded_as_written(self.model.watching(*watched), scope)
        self._check_recursion(keys)
        tried = replace(self.model, output=sp.S.Zero) if callable(written) else self.model
        for name, measure in self.by_name.items():
            with at_key(*self._key(name) if len(positions[name]) > len(shared) else ("model",)):
                check_positions(replace(tried, positions=positions[name]), measure.horizon, measure.until)

    def plain_path(self, name: MeasureName, first_apart: bool = False) -> StagedPath:
        """Before any pilot run."""
        return make_path(self.model, self.by_name[name], self._payoffs.get(name), first_apart)

    def path(self, name: MeasureName, method: str, points: Sequence[Floats]) -> StagedPath:
        """In the form that gives the method the most pivots, and long enough for all these parameter values.

        Raises InputError if at one of them the measure is undefined or has no mean, the path does not stop,
        or there is no steady state. Steady measures share one window.
        """
        first_apart = method in ("auto", "conditional")
        path = self.plain_path(name, first_apart)
        checked = [
            self.checked(x, values) for x in (self.by_name if path.window else [name]) for values in points
        ]
        if windows := [each.window for each in checked if each.window]:
            longest = max(windows, key=lambda each: each.warm_up)
            path = replace(path, window=replace(longest, is_tapered=any(each.is_tapered for each in windows)))
        elif path.mean_steps:
            path = replace(path, mean_steps=max(each.mean_steps or 1.0 for each in checked))
        searched = [*points[:: -(-len(points) // _MOST_POINTS_SEARCHED)], points[-1]]
        for values in searched:
            if (key := (name, values.tobytes())) not in self._have_means:
                with at_key(*self._key(name) if self._has_measure else ("model", "output")):
                    require_finite_mean(self.checked(name, values), values)
                self._have_means.add(key)
        if method != "fd":
            path = with_cliffs(path, [x for values in searched for x in self._cliffs(path, values)])
        return ready_for_pivots(path) if path.carried and (first_apart or method == "glr") else path

    def checked(self, name: MeasureName, values: Floats, where: str = "") -> StagedPath:
        """The plain path, with its length at these values. `where` begins a message, at other values."""
        if (key := (name, values.tobytes())) not in self._lengths:
            try:
                self._lengths[key] = self._checked(name, values)
            except (InputError, RunError) as error:
                own = () if where else error.key or ("model",)
                raise InputError(where + error.message, own) from error.__cause__
        return self._lengths[key]

    def describe(self, name: MeasureName, latex: bool) -> str:
        """A noun phrase."""
        measure = self.by_name[name]
        what, until = (
            show(x.xreplace({OUTPUT: sp.Symbol("output")}), latex) for x in (measure.expr, measure.until)
        )
        if measure.aggregate == "steady":
            return f"{what} in the steady state"
        steps = f"{measure.horizon:,} steps" if measure.horizon else ""
        if measure.until != 0:
            steps = f"the steps up to the first at which {until}" + f" ({steps} at most)" * bool(steps)
        if self.specs[name].first_passage:
            return f"the number of {steps.removeprefix('the ')}"
        return what + f", {_AGGREGATES[measure.aggregate]} {steps}" * (measure.horizon != 1)

    def _key(self, name: MeasureName) -> Key:
        kind = next(key for key, value in self.specs[name] if value is not None)
        return ("measure", kind) if name is None else ("measure", name, kind)

    def _checked(self, name: MeasureName, values: Floats) -> StagedPath:
        path = self.plain_path(name)
        if what := path.outside_domain(values):
            raise InputError(f"{what} is not above 0.")
        if path.window:
            with at_key(*self._key(name)):
                path = replace(path, window=self._window(path, values))
        elif path.mean_steps:
            from glrsim.gradients.paths.stopping import mean_length  # imports Numba, which is slow

            with at_key(*self._key(name) if self.specs[name].first_passage else ("until",)):
                path = replace(path, mean_steps=mean_length(path, values))
        self._check_indices(path, values)
        rows = pilot_rows(path, [Pass(values, (mean_track(path),), is_one_off=not path.window)])
        formulas = sp.Tuple(*(x for stage in path.stages for x in (stage.reward, *stage.moves)))
        is_meant = np.isinf(rows) & formulas.has(sp.oo, -sp.oo)  # any other infinity is an overflow
        if is_meant.any() and not self.for_law:
            raise InputError(
                f"the measure is infinite in about {is_meant.mean():.0%} of the draws, so its mean is "
                "infinite. Cap it, as in min(output, 10), or ask for a cdf or a quantile with "
                "'task: distribution'."
            )
        if not (np.isfinite(rows) | is_meant).all():
            raise InputError(
                "the output is not finite for some draws of the inputs. Look for a log or root of a "
                "negative number, a division by zero, or a recursion that explodes."
            )
        return path

    def _check_indices(self, path: StagedPath, values: Floats) -> None:
        """Each position that leaves its vector at a step whose result is then undefined."""
        indices = [
            nodes_of(sp.Tuple(x.reward, *x.moves, *x.requirements.values()), Index) for x in path.stages
        ]
        if not any(indices):
            return
        exprs = [
            [standardised(x.args[1], stage.inputs) for x in own]
            for own, stage in zip(indices, path.stages, strict=True)
        ]
        for own, rows in zip(indices, pilot_visits(path, values, exprs, where_undefined=True), strict=True):
            for index, seen in zip(own, rows, strict=True):
                names = dict.fromkeys(x.vector for x in self.positions if x.length == index.args[0])
                require_inside(" or ".join(names), int(index.args[0]), seen)

    def _window(self, path: StagedPath, values: Floats) -> Window:
        from glrsim.gradients.paths.warm_up import find_window

        settled = find_window(path, values)
        self.warnings += [settled.warning] if settled.warning else []
        return settled.window

    def _cliffs(self, path: StagedPath, values: Floats) -> list[Suspect]:
        if (key := (path, values.tobytes())) not in self._known_cliffs:
            self._known_cliffs[key] = find_cliffs(path, values)
        return self._known_cliffs[key]

    def _read(self, name: MeasureName, keys: PathKeys, until: sp.Expr) -> Measure:
        kind: Any = self._key(name)[-1]
        text = getattr(self.specs[name], kind)
        with at_key(*self._key(name)):
            if kind == "first_passage":
                either = 1 - sp.Mul(*{1 - until, 1 - self._condition(text)})
                return Measure(sp.S.One, "total", keys.horizon, either)
            expr = (
                self._call(text, self._scope, [name])
                if callable(text)
                else read_expression(text, self._scope)
            )
            if kind == "steady" and any(each.steady is None for each in self.specs.values()):
                raise InputError(
                    "a steady measure needs paths of its own. Ask for the others in another run."
                )
        for key in ("horizon", "until"):
            if kind == "steady" and getattr(keys, key):
                raise InputError("a steady measure is that of a path with no end. Remove this.", (key,))
        horizon = keys.horizon or (None if keys.until or kind == "steady" else 1)
        return Measure(expr if keys.measure else OUTPUT, kind, horizon, until)

    def _condition(self, text: str) -> sp.Expr:
        """0 or 1."""
        holds = translate(Prefix("not", Prefix("not", parse(text))), self._scope)
        if holds == 0:
            raise InputError("this never holds, so a path never stops. Change the condition.")
        return holds

    def _call(self, function: Callable[..., Any], scope: Scope, users: Sequence[MeasureName]) -> sp.Expr:
        """The function's arguments are looked up by name."""
        if self._payoffs.keys() & users:
            raise InputError("the model's output is already a Python function. Use only one.")
        payoff = _ByName.of(function, scope)
        self._payoffs |= dict.fromkeys(users, payoff)
        return Payoff(*(x for each in payoff.arguments for x in flattened(scope[each.name])))

    def _check_recursion(self, keys: PathKeys) -> None:
        model, is_markov = self.model, self.model.is_markov
        for name, measure in self.by_name.items():
            skips_first_step = (
                measure.aggregate in ("final", "steady") and measure.horizon != 1 and not keys.until
            )
            if not (is_markov or skips_first_step) and PREVIOUS in self.plain_path(name).carried:
                raise InputError(
                    "'previous' is used, but the output does not depend on it. Carry the value in a 'state'.",
                    ("model",),
                )
            is_recursive = is_markov or model.states or model.counts_time
            if is_recursive and measure.horizon == 1 and keys.horizon is None:
                raise InputError(
                    "the model is recursive, so say how many steps to take. Add, for instance, "
                    "'horizon: 10' and 'measure: {mean: output}', a condition under 'until', or "
                    "'measure: {steady: output}' for the long run."
                )
        if is_markov and model.initial is None:
            raise InputError("'initial' is missing. Add the first value of 'previous'.", ("model",))
        if is_markov and model.output.has(Payoff):
            raise InputError(
                "a Python function cannot feed 'previous'. Write the recursion as an expression, and give "
                "the function as the 'measure'.",
                ("model", "output"),
            )


@dataclass(frozen=True)
class _ByName:
    function: Callable[..., Any]
    arguments: tuple[inspect.Parameter, ...]
    shapes: tuple[tuple[int, ...], ...]  # of each argument: () for a number

    @classmethod
    def of(cls, function: Callable[..., Any], scope: Scope) -> "_ByName":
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
            raise InputError(
                "the function takes no name of the model. MeasureName its arguments after the inputs."
            )
        return cls(function, tuple(named), tuple(np.shape(scope[each.name]) for each in named))

    def __call__(self, *arrays: Floats) -> Any:
        """A vector's elements arrive one by one, and are passed as (elements, samples)."""
        rows = iter(arrays)
        grouped = (np.reshape(list(islice(rows, math.prod(x))), (*x, -1)) for x in self.shapes)
        pairs = list(zip(self.arguments, grouped, strict=True))
        placed = [x for each, x in pairs if each.kind is each.POSITIONAL_ONLY]
        return self.function(
            *placed, **{each.name: x for each, x in pairs if each.kind is not each.POSITIONAL_ONLY}
        )
