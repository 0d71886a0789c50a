"""The law of a model's output and how it moves with the parameters, and a plan for each estimator of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from glrsim.config import distribution as schema
from glrsim.config.sampling import DEFAULT_MAX_SAMPLES, SamplingSettings
from glrsim.errors import InputError, RunError, at_key, listing, suggest
from glrsim.estimator.curves import quantiles
from glrsim.estimator.curves.base import CDF, DENSITY, Curve, Output, integrand
from glrsim.estimator.curves.method import CONDITIONAL_SAMPLES, CurveMethod
from glrsim.estimator.curves.poles import with_poles_and_ramps
from glrsim.estimator.paths.whole import moves_whole_argument, no_whole_derivative
from glrsim.estimator.plan import Quantity, Question, SampledPlan, warmed
from glrsim.model.build import build_model
from glrsim.model.domain import undefined_because
from glrsim.model.expressions import symbol
from glrsim.model.path import make_path
from glrsim.model.printing import describe_model
from glrsim.model.process import Observation, Process, inputs_behind
from glrsim.sampling.averaging import Integrand, whole_design
from glrsim.sampling.moments import Average, Moments
from glrsim.streams import Stream

_ATOM_PROBES = 1 << 14


class CurveQuestion(Question):
    """The cdf, the density and their derivatives at given points, and quantiles."""

    form = "expression"

    def __init__(self, settings: schema.DistributionSettings) -> None:
        self.settings = settings
        with at_key("model"):
            self.model = build_model(settings.model)
            self.output = _output(self.model)
        self.at = schema.read_points([] if settings.at is None else settings.at)
        self.levels = np.array(list(dict.fromkeys(settings.quantiles)))
        if not len(self.at) and not len(self.levels):
            raise InputError(
                "say where: 'at: [0.5, 1]', 'at: {from: 0, to: 5, step: 0.1}' or 'quantiles: [0.5, 0.99]'."
            )
        self.wrt, self.notes = self._wrt(), self._atom_notes()

    def _wrt(self) -> list[Any]:
        for index, name in enumerate(self.settings.wrt):
            if name not in self.model.parameters:
                hint = suggest(name, self.model.parameters)
                raise InputError(f"the model has no parameter '{name}'. {hint}", ("wrt", index))
            if cause := moves_whole_argument(make_path(self.model), self.model.values, name):
                raise no_whole_derivative(cause, name)
        asked = self.settings.quantities or ()
        if not self.settings.wrt and any(name.endswith("_derivative") for name in asked):
            raise InputError("a derivative needs 'wrt', with the parameters. Add it.", ("quantities",))
        return [symbol(name) for name in dict.fromkeys(self.settings.wrt)]

    def _atom_notes(self) -> list[str]:
        pilot = self.output.simulate(self.output.standards(self.output.pilot(_ATOM_PROBES)))
        values, counts = np.unique(pilot, return_counts=True)
        if counts.max() < 3 or self.settings.quantities == ["cdf"]:
            return []
        return [
            f"The output equals {values[counts.argmax()]:g} with a probability of about "
            f"{counts.max() / len(pilot):.2g}. The cdf includes such values; no density exists at them."
        ]

    def prepare(self, settings: SamplingSettings) -> "CurvePlan":
        return CurvePlan(settings, self)

    def describe(self, latex: bool) -> list[str]:
        return describe_model(self.model, latex)


class CurvePlan(SampledPlan):
    """Its quantities are the curves at the points. The quantiles have a method of their own."""

    def __init__(self, settings: SamplingSettings, question: CurveQuestion) -> None:
        super().__init__(settings)
        self.at, self.levels, self.wrt, output = question.at, question.levels, question.wrt, question.output
        self.methods: dict[str, CurveMethod] = {}
        of_cdf, of_density = ([Curve(each, wrt) for wrt in self.wrt] for each in (False, True))
        if len(self.at):
            asked = question.settings.quantities
            curves = [c for c in (CDF, DENSITY, *of_cdf, *of_density) if asked is None or c.quantity in asked]
            self.methods["points"] = method = CurveMethod(
                settings, output, curves, () if asked else of_density, self.at
            )
            self.settings, exact = method.settings, method.is_exact
            self.quantities = [
                Quantity(
                    curve.quantity, None if curve.parameter is None else str(curve.parameter), at, None, exact
                )
                for curve in method.estimator.curves
                for at in self.at.tolist()
            ]
        if len(self.levels):
            with at_key("quantiles"):
                self.windows = quantiles.find_windows(output, self.levels, self._fewest_samples(settings))
            curves = [CDF, DENSITY, *of_cdf] if self.wrt else [CDF]
            self.methods["quantiles"] = method = CurveMethod(
                settings, output, curves, (), self.windows.points
            )
            self.settings = self.settings if len(self.at) else method.settings
        self.notes = list(dict.fromkeys(note for each in self.methods.values() for note in each.notes))

    def _fewest_samples(self, entry: SamplingSettings) -> int:
        """With which the quantiles may be estimated: a target's first round, or the least default."""
        rarest = float(np.minimum(self.levels, 1 - self.levels).min())
        if rarest < quantiles.MOST_EXTREME_LEVEL * (1 - 1e-9):
            raise InputError(
                f"a level must be at least {quantiles.MOST_EXTREME_LEVEL:g} away from 0 and 1. "
                "For a rarer event, ask for the cdf with 'at'."
            )
        needed = max(int(np.ceil(quantiles.FEWEST_IN_TAIL / rarest - 1e-3)), 10 * quantiles.JACKKNIFE_GROUPS)
        if entry.samples and entry.samples < needed:
            raise InputError(
                f"these levels need at least {needed:,} samples. Raise the estimator's 'samples'."
            )
        return entry.samples or max(CONDITIONAL_SAMPLES, needed)

    def integrand(self, stream: Stream) -> Integrand:
        samples = whole_design(self.settings).samples
        return warmed(
            integrand(self.methods["points"].estimator, self.at, samples, stream.child("shares")), stream
        )

    def estimate_quantiles(self, stream: Stream) -> tuple[Average, list[Quantity], list[str]]:
        """The estimates, what each is of, and the warnings."""
        method, windows = self.methods["quantiles"], self.windows
        settings, warnings = method.settings, []
        samples = max(
            self._fewest_samples(settings), 0 if settings.target_error else whole_design(settings).samples
        )
        most = settings.max_samples or DEFAULT_MAX_SAMPLES
        while True:
            design = whole_design(settings.model_copy(update={"samples": samples}))
            found = quantiles.estimate_quantiles(
                method.estimator, self.levels, windows, design, stream.child(samples)
            )
            if not np.isfinite(found.estimate + found.std_error).all():
                raise RunError(
                    "the density at a quantile was estimated as 0, so the quantile has no derivative that "
                    "these samples show. Leave out 'wrt', or ask for the cdf there, with 'at'."
                )
            excess = float(found.std_error.max()) / (settings.target_error or np.inf)
            if excess <= 1:
                break
            if samples >= most:
                warnings.append(
                    "a quantile's standard error is above the target. Raise 'max_samples' or the target."
                )
                break
            samples = min(int(samples * min(max(1.1 * excess**2, 2), 16)), most)
        if doubtful := listing(self.levels[found.dominated], most=3):
            warnings.append(
                f"a few samples carry most of the variance at the level {doubtful}, "
                "so its standard error may be far too small. Take more samples, or another estimator."
            )
        rows = [Quantity("quantile", None, level) for level in self.levels.tolist()]
        rows += [
            Quantity("quantile_derivative", str(s), level) for s in self.wrt for level in self.levels.tolist()
        ]
        return _as_average(found), rows, warnings

    def explain(self, latex: bool) -> Iterator[str]:
        for part, method in self.methods.items():
            yield f"  At {len(self.at):,} points:" if part == "points" else "  For the quantiles:"
            yield from method.explain(latex)


def _output(model: Process) -> Output:
    if model.states or model.outputs[1:]:
        what = "a hidden state" if model.states else "several outputs"
        raise InputError(f"'distribution' does not apply to a model with {what}. Use 'task: simulate'.")
    if model.is_markov:
        raise InputError(
            "the output depends on 'previous', so each step has its own distribution. Put a parameter in its "
            "place for the law of one step, or use 'task: simulate'."
        )
    observation = Observation(
        model.output, inputs_behind(model.output, model.inputs), model.parameter_symbols
    )
    if not observation.inputs:
        raise InputError("no input appears in the output, so it is not random. Use one.", ("output",))
    if cause := undefined_because(observation, model.values, np.empty((0, 1))):
        raise InputError(f"{cause}. Correct the model or its parameters.", ("output",))
    return with_poles_and_ramps(Output(observation, model.values), model)


def _as_average(found: quantiles.Quantiles) -> Average:
    """Moments that give the jackknife's errors, so that replications pool as any others do."""
    estimate, unknown = found.estimate.ravel(), np.full(found.estimate.size, np.nan)
    return Average(
        *(
            Moments(count, estimate, found.std_error.ravel() ** 2 * count * (count - 1), unknown, unknown)
            for count in (found.samples, found.groups)
        )
    )
