"""The law of a model's output and how it moves with the parameters, and a plan for each estimator of it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from glrsim.config import distribution as schema
from glrsim.config.sampling import DEFAULT_MAX_SAMPLES, SamplingSettings
from glrsim.errors import InputError, NotApplicableError, RunError, at_key, listing
from glrsim.estimator.curves import quantiles
from glrsim.estimator.curves.base import CDF, DENSITY, Curve, Output, integrand
from glrsim.estimator.curves.law import FAR, TalliedLaw
from glrsim.estimator.curves.method import CONDITIONAL_SAMPLES, CurveMethod
from glrsim.estimator.curves.path_source import PathMeasurable
from glrsim.estimator.curves.plans import LawQuestion, TallyingPlan
from glrsim.estimator.curves.poles import with_poles_and_ramps
from glrsim.estimator.curves.request import AT_LEVELS, AT_POINTS, is_discrete
from glrsim.estimator.curves.sampled import SampledLaw, fewest_samples
from glrsim.estimator.curves.tally import Outcomes
from glrsim.estimator.paths.measures import Measures
from glrsim.estimator.paths.whole import moves_whole_argument, no_whole_derivative
from glrsim.estimator.plan import EstimatePlan, Quantity, warmed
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


def process_question(settings: schema.DistributionSettings) -> LawQuestion:
    """About the output of one independent step, or else about the measure of a path."""
    with at_key("model"):
        model = build_model(settings.model)
    if settings.measure or settings.until or settings.horizon or model.is_recursive or model.outputs[1:]:
        return PathLawQuestion(settings)
    return CurveQuestion(settings, model)


class PathLawQuestion(LawQuestion):
    form = "expression"

    def __init__(self, settings: schema.DistributionSettings) -> None:
        measures = Measures(settings.model, settings, for_law=True)
        super().__init__(settings, {name: PathMeasurable(measures, name) for name in measures.by_name})
        paths = [measures.checked(name, measures.model.values) for name in measures.by_name]
        for path, name in product(paths, self.request.wrt):
            if cause := moves_whole_argument(path, measures.model.values, name):
                raise no_whole_derivative(cause, name)
        self.warnings = measures.warnings
        if not settings.measure and (settings.horizon or settings.until):
            self.notes = [f"No 'measure' is given, so this is the law of {measures.describe(None, False)}."]


class CurveQuestion(LawQuestion):
    """One step's output, whose curves have estimators that need no smoothing."""

    form = "expression"

    def __init__(self, settings: schema.DistributionSettings, model: Process) -> None:
        self.settings, self.model = settings, model
        with at_key("model"):
            self.output = _output(model)
        measures = Measures(settings.model, settings, for_law=True)
        super().__init__(settings, {None: PathMeasurable(measures, None, True)})
        self.at = schema.read_points([] if settings.at is None else settings.at)
        self.levels = self.request.places.get("quantile", np.empty(0))
        for name in self.request.wrt:
            if cause := moves_whole_argument(make_path(model), model.values, name):
                raise no_whole_derivative(cause, name)
        self.wrt = list(map(symbol, self.request.wrt))
        pilot = self.output.simulate(self.output.standards(self.output.pilot(_ATOM_PROBES)))
        self.pilot = TalliedLaw([Outcomes(x, np.ones((1, len(x)))) for x in np.split(pilot, 2)])
        self.is_discrete = is_discrete(self.pilot)
        self.notes = self._atom_notes()

    def _atom_notes(self) -> list[str]:
        values, counts = self.pilot.repeats
        if not len(self.pilot.atoms) or self.is_discrete or self.settings.quantities == ["cdf"]:
            return []
        value = values[counts.argmax()]
        value *= np.inf if abs(value) == FAR else 1
        return [
            f"The output equals {value:g} with a probability of about "
            f"{counts.max() / counts.sum():.2g}. The cdf includes such values; no density exists at them."
        ]

    def prepare(self, settings: SamplingSettings) -> EstimatePlan:
        if not (self.is_discrete and settings.name == "fd"):
            try:
                return CurvePlan(settings, self)
            except NotApplicableError:
                if not (self.is_discrete and settings.name == "auto"):
                    raise
        return super().prepare(settings)

    def describe(self, latex: bool) -> list[str]:
        return describe_model(self.model, latex)


class CurvePlan(TallyingPlan):
    """Its quantities are the curves at the points. The quantiles have a method of their own.

    Sorted samples give the shortfalls, the masses, and the quantiles at or next to an atom.
    """

    def __init__(self, settings: SamplingSettings, question: CurveQuestion) -> None:
        super().__init__(settings)
        self.at, self.levels, self.wrt, output = question.at, question.levels, question.wrt, question.output
        self.methods: dict[str, CurveMethod] = {}
        of_cdf, of_density = ([Curve(each, wrt) for wrt in self.wrt] for each in (False, True))
        asked, request = question.settings.quantities, question.request
        curves = [c for c in (CDF, DENSITY, *of_cdf, *of_density) if asked is None or c.quantity in asked]
        rest = request.only("mass", "shortfall") if asked else request.only("shortfall")
        if len(self.at) and curves:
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
                self.windows, on_atom = quantiles.find_windows(
                    output, self.levels, self._fewest_samples(settings)
                )
            rest = replace(rest, places={"quantile": self.levels[on_atom], **rest.places}).only(
                *AT_POINTS, *AT_LEVELS
            )
            self.levels = self.levels[~on_atom]
        if len(self.levels):
            curves = [CDF, DENSITY, *of_cdf] if self.wrt else [CDF]
            self.methods["quantiles"] = method = CurveMethod(
                settings, output, curves, (), self.windows.points
            )
            self.settings = self.settings if self.quantities else method.settings
        self.notes = list(dict.fromkeys(note for each in self.methods.values() for note in each.notes))
        if rest.places:
            self.adopt([SampledLaw(question.first, rest, settings)])

    def _fewest_samples(self, entry: SamplingSettings) -> int:
        """With which the quantiles may be estimated: a target's first round, or the least default."""
        needed = fewest_samples(self.levels, entry.samples)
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


def _as_average(found: quantiles.Quantiles) -> Average:
    """Moments that give the jackknife's errors, so that replications pool as any others do."""
    estimate, unknown = found.estimate.ravel(), np.full(found.estimate.size, np.nan)
    return Average(
        *(
            Moments(count, estimate, found.std_error.ravel() ** 2 * count * (count - 1), unknown, unknown)
            for count in (found.samples, found.groups)
        )
    )
