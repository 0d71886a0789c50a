"""Estimates the law of one step's output, and how it moves with the parameters."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats
from glrsim.conditioning.branches import MAX_BRANCHES
from glrsim.distributions.inputs import inputs_behind, standardised, user_name
from glrsim.errors import InputError, NotApplicableError, at_key
from glrsim.gradients.curves.base import CDF, DENSITY, Curve, Output, integrand
from glrsim.gradients.curves.method import CONDITIONAL_SAMPLES, CurveMethod
from glrsim.gradients.curves.quantiles import CurveQuantiles, find_windows
from glrsim.gradients.estimator import Estimator, Quantity, warmed
from glrsim.gradients.laws.estimator import LawEstimator, SampledLaw, estimator_of_laws, fewest_samples
from glrsim.gradients.laws.law import FAR, TalliedLaw
from glrsim.gradients.laws.request import AT_LEVELS, AT_POINTS, LawRequest, is_discrete
from glrsim.gradients.laws.tally import Outcomes
from glrsim.gradients.measurable import Measurable
from glrsim.gradients.options import SamplingSettings
from glrsim.gradients.paths.cliffs import find_cliffs
from glrsim.gradients.paths.whole_numbers import require_fractional
from glrsim.gradients.sample_size import whole_design
from glrsim.models.process.definition import Process
from glrsim.models.process.observation import Observation, undefined_because
from glrsim.models.process.path import make_path
from glrsim.models.process.program import Total
from glrsim.numerics.averaging import Integrand
from glrsim.streams import Stream
from glrsim.symbolic.nodes import nodes_of, symbol

_ATOM_PROBES = 1 << 14
_PROBES, _WIDENING, _MOST_SCORE = 1 << 13, 2, 8  # draws that reach about 7 standard deviations


class OneStep:
    """The output of one independent step, whose curves have estimators that need no smoothing."""

    def __init__(self, model: Process, subject: Measurable, request: LawRequest, at: Floats) -> None:
        self.subject, self.request, self.at = subject, request, at
        with at_key("model"):
            self.output = _output(model)
        require_fractional(make_path(model), model.values, request.wrt)
        pilot = self.output.simulate(self.output.standards(self.output.pilot(_ATOM_PROBES)))
        self.pilot = TalliedLaw([Outcomes(x, np.ones((1, len(x)))) for x in np.split(pilot, 2)])
        self.is_discrete = is_discrete(self.pilot)

    def notes(self) -> list[str]:
        values, counts = self.pilot.repeats
        if not len(self.pilot.atoms) or self.is_discrete or self.request.named == ["cdf"]:
            return []
        value = values[counts.argmax()]
        value *= np.inf if abs(value) == FAR else 1
        return [
            f"The output equals {value:g} with a probability of about "
            f"{counts.max() / counts.sum():.2g}. The cdf includes such values; no density exists at them."
        ]

    def estimator(self, settings: SamplingSettings) -> Estimator:
        if not (self.is_discrete and settings.name == "fd"):
            try:
                return CurveEstimator(settings, self)
            except NotApplicableError:
                if not (self.is_discrete and settings.name == "auto"):
                    raise
        return estimator_of_laws(settings, {None: self.subject}, self.request)


class CurveEstimator(LawEstimator):
    """Its quantities are the curves at the points. The quantiles have a method of their own.

    Sorted samples give the shortfalls, the masses, and the quantiles at or next to an atom.
    """

    def __init__(self, settings: SamplingSettings, step: OneStep) -> None:
        super().__init__(settings)
        self.at, output, request, asked = step.at, step.output, step.request, step.request.named
        self.methods: dict[str, CurveMethod] = {}
        of_cdf, of_density = ([Curve(each, symbol(x)) for x in request.wrt] for each in (False, True))
        curves = [c for c in (CDF, DENSITY, *of_cdf, *of_density) if asked is None or c.quantity in asked]
        rest = request.only("mass", "shortfall") if asked else request.only("shortfall")
        if len(self.at) and curves:
            method = CurveMethod(settings, output, curves, () if asked else of_density, self.at)
            self.methods["points"], self.settings, is_exact = method, method.settings, method.is_exact
            self.quantities = [
                Quantity(curve.quantity, curve.parameter and curve.parameter.name, at, None, is_exact)
                for curve in method.estimator.curves
                for at in self.at.tolist()
            ]
        if len(levels := request.places.get("quantile", np.empty(0))):
            with at_key("quantiles"):
                fewest = fewest_samples(levels, settings.samples)
                samples = settings.samples or max(CONDITIONAL_SAMPLES, fewest)
                windows, on_atom = find_windows(output, levels, samples)
            rest = replace(rest, places={"quantile": levels[on_atom], **rest.places}).only(
                *AT_POINTS, *AT_LEVELS
            )
            if not on_atom.all():
                curves = [CDF, DENSITY, *of_cdf] if request.wrt else [CDF]
                self.methods["quantiles"] = method = CurveMethod(settings, output, curves, (), windows.points)
                self.settings = self.settings if self.quantities else method.settings
                self.jackknifed[0] = CurveQuantiles(
                    method.settings, method.estimator, levels[~on_atom], windows, samples
                )
        self.notes = list(dict.fromkeys(note for each in self.methods.values() for note in each.notes))
        if rest.places:
            self.adopt([SampledLaw(step.subject, rest, settings)])

    def integrand(self, stream: Stream) -> Integrand:
        samples = whole_design(self.settings).samples
        return warmed(
            integrand(self.methods["points"].estimator, self.at, samples, stream.child("shares")), stream
        )

    def explain(self, latex: bool) -> Iterator[str]:
        for part, method in self.methods.items():
            yield f"  At {len(self.at):,} points:" if part == "points" else "  For the quantiles:"
            yield from method.explain(latex)
        yield from super().explain(latex)


def _output(model: Process) -> Output:
    observation = Observation(
        model.output, inputs_behind(model.output, model.inputs), model.parameter_symbols
    )
    if not observation.inputs:
        raise InputError("no input appears in the output, so it is not random. Use one.", ("output",))
    if cause := undefined_because(observation, model.values, np.empty((0, 1))):
        raise InputError(f"{cause}. Correct the model or its parameters.", ("output",))
    return with_poles_and_ramps(Output(observation, model.values), model)


def with_poles_and_ramps(output: Output, model: Process) -> Output:
    path = make_path(model)
    compounds = {each.symbol: symbol(user_name(each)) for each in path.stages[-1].sizes}
    poles, ramps = [], []
    for cliff in find_cliffs(path, model.values):
        zero = cliff.zero.xreplace({each: compounds[each.args[1]] for each in nodes_of(cliff.zero, Total)})
        zero = standardised(zero, output.observation.inputs)
        if cliff.is_pole:
            poles += _one_by_one(zero, output)
        else:
            ramps.append(zero)
    return replace(output, poles=tuple(poles), ramps=tuple(ramps))


def _one_by_one(zero: sp.Expr, output: Output) -> list[sp.Expr]:
    """The zeros of a sine or cosine that the inputs can reach, so that each can be solved for."""
    if not isinstance(zero, sp.sin | sp.cos):
        return [zero]
    turns = zero.args[0] / sp.pi - (sp.S.Half if isinstance(zero, sp.cos) else 0)
    scores = np.clip(_WIDENING * special.ndtri(output.pilot(_PROBES).uniforms), -_MOST_SCORE, _MOST_SCORE)
    (seen,) = output.evaluate([turns], output.at_uniforms(special.ndtr(scores)))
    if not np.nanmax(seen) - np.nanmin(seen) < MAX_BRANCHES:
        return [zero]
    return [turns - whole for whole in range(int(np.ceil(np.nanmin(seen))), int(np.nanmax(seen) // 1) + 1)]
