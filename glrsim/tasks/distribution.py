"""`task: distribution`: the law of a model's output, and how it moves with the parameters."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from glrsim.config import distribution as schema
from glrsim.config.sampling import DEFAULT_MAX_SAMPLES, SamplingSettings
from glrsim.config.settings import validate, validate_estimators
from glrsim.errors import InputError, RunError, at_key, listing, suggest
from glrsim.estimator.curves import quantiles
from glrsim.estimator.curves.base import CDF, DENSITY, Curve, Output, integrand
from glrsim.model.build import build_model
from glrsim.model.domain import undefined_because
from glrsim.model.expressions import symbol
from glrsim.model.printing import describe_model
from glrsim.model.process import Observation, Process, inputs_behind
from glrsim.sampling.averaging import Chunk
from glrsim.sampling.moments import Average, Moments
from glrsim.streams import Stream
from glrsim.tasks.base import Outcome, Summary, Tables, Unit, UnitStreams
from glrsim.tasks.distribution_methods import CONDITIONAL_SAMPLES, Method
from glrsim.tasks.sampling import describe_work, run_part, sampling_units, whole_design
from glrsim.tasks.sampling_tables import Quantity, moment_columns, summarise_parts

_QUANTILE_PART = -1  # the unit that finds a replication's quantiles
_VALUES_PER_POINT = 10  # the moments that a part stores
_ATOM_PROBES = 1 << 14


class DistributionTask:
    settings = schema.DistributionSettings
    estimators = schema.ESTIMATORS

    def __init__(self, config: Mapping[str, Any], folder: Path) -> None:
        self.config = settings = validate(schema.DistributionSettings, config)
        with at_key("model"):
            self.model = build_model(settings.model)
            self.output = _output(self.model)
        self.at = schema.read_points([] if settings.at is None else settings.at)
        self.levels = np.array(list(dict.fromkeys(settings.quantiles)))
        if not len(self.at) and not len(self.levels):
            raise InputError(
                "say where: 'at: [0.5, 1]', 'at: {from: 0, to: 5, step: 0.1}' or 'quantiles: [0.5, 0.99]'."
            )
        self.wrt = self._wrt()
        self.checksums: dict[str, str] = {}
        self.notes = self._atom_notes()
        self.methods: dict[str, Method] = {}
        self.quantile_methods: dict[str, tuple[Method, quantiles.QuantileWindows]] = {}
        entries, keys = validate_estimators(schema.ESTIMATORS, settings.estimator)
        for label, entry in entries.items():
            self._prepare(label, entry, keys[label])
        self.notes = list(dict.fromkeys(self.notes))
        curves = len(settings.quantities or ()) or 2 + len(self.wrt)
        parts = sum(unit.part != _QUANTILE_PART for unit in self.units())
        self.stored_values = len(self.at) * curves * parts * _VALUES_PER_POINT

    def _wrt(self) -> list[Any]:
        for index, name in enumerate(self.config.wrt):
            if name not in self.model.parameters:
                hint = suggest(name, self.model.parameters)
                raise InputError(f"the model has no parameter '{name}'. {hint}", ("wrt", index))
        asked = self.config.quantities or ()
        if not self.config.wrt and any(name.endswith("_derivative") for name in asked):
            raise InputError("a derivative needs 'wrt', with the parameters. Add it.", ("quantities",))
        return [symbol(name) for name in dict.fromkeys(self.config.wrt)]

    def _atom_notes(self) -> list[str]:
        pilot = self.output.simulate(self.output.standards(self.output.pilot(_ATOM_PROBES)))
        values, counts = np.unique(pilot, return_counts=True)
        if counts.max() < 3 or self.config.quantities == ["cdf"]:
            return []
        return [
            f"The output equals {values[counts.argmax()]:g} with a probability of about "
            f"{counts.max() / len(pilot):.2g}. The cdf includes such values; no density exists at them."
        ]

    def _prepare(self, label: str, entry: SamplingSettings, key: tuple[str | int, ...]) -> None:
        of_cdf, of_density = ([Curve(each, wrt) for wrt in self.wrt] for each in (False, True))
        if len(self.at):
            asked = self.config.quantities
            curves = [c for c in (CDF, DENSITY, *of_cdf, *of_density) if asked is None or c.quantity in asked]
            with at_key(*key):
                self.methods[label] = Method(entry, self.output, curves, () if asked else of_density, self.at)
            self.notes += [f"{label}: {note}" for note in self.methods[label].notes]
        if len(self.levels):
            with at_key("quantiles"):
                windows = quantiles.find_windows(self.output, self.levels, self._fewest_samples(entry))
            curves = [CDF, DENSITY, *of_cdf] if self.wrt else [CDF]
            with at_key(*key):
                method = Method(entry, self.output, curves, (), windows.points)
            self.quantile_methods[label] = method, windows
            self.notes += [f"{label}: {note}" for note in method.notes]

    def _fewest_samples(self, entry: SamplingSettings) -> int:
        """With which the quantiles may be estimated: a target's first round, or the least default."""
        rarest = float(np.minimum(self.levels, 1 - self.levels).min())
        if rarest < quantiles.MOST_EXTREME_LEVEL * (1 - 1e-9):
            raise InputError(
                f"a level must be at least {quantiles.MOST_EXTREME_LEVEL:g} away from 0 and 1. "
                "For a rarer event, ask for the cdf with 'at'."
            )
        needed = max(int(np.ceil(quantiles.FEWEST_IN_TAIL / rarest - 1e-3)), 10 * quantiles.GROUPS)
        if entry.samples and entry.samples < needed:
            raise InputError(
                f"these levels need at least {needed:,} samples. Raise the estimator's 'samples'."
            )
        return entry.samples or max(CONDITIONAL_SAMPLES, needed)

    def units(self) -> list[Unit]:
        replications = self.config.replications
        units = sampling_units({label: each.settings for label, each in self.methods.items()}, replications)
        for label in self.quantile_methods:
            units += [Unit(label, number, _QUANTILE_PART) for number in range(1, replications + 1)]
        return units

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        if unit.part == _QUANTILE_PART:
            return self._run_quantiles(unit.estimator, streams.own)
        method = self.methods[unit.estimator]
        exact = method.is_exact
        rows = [
            Quantity(
                curve.quantity, None if curve.parameter is None else str(curve.parameter), at, None, exact
            )
            for curve in method.estimator.curves
            for at in self.at.tolist()
        ]
        values = integrand(
            method.estimator, self.at, whole_design(method.settings).samples, streams.own.child("shares")
        )
        # A first call compiles, which should not count as sampling time.
        values.values(Chunk(values.dimensions, 2, streams.own.child("warm-up").generator()))
        return run_part(values, rows, method.settings, unit.part, streams.own)

    def _run_quantiles(self, label: str, stream: Stream) -> Outcome:
        (method, windows), began = self.quantile_methods[label], time.thread_time()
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
                raise RunError("the density at a quantile was estimated as 0. Take more samples.")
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
        table = moment_columns(_as_average(found), rows, time.thread_time() - began)
        table["row"] = [-1 - index for index in table["row"]]  # apart from the curves' rows
        return Outcome({"moments": table}, warnings)

    def summarise(self, tables: Tables) -> Summary:
        return summarise_parts(tables, self.config.level)

    def explain(self, latex: bool) -> str:
        lines = describe_model(self.model, latex)
        for label, method in self.methods.items():
            lines += [
                "",
                f"CurveEstimator {label}, at {len(self.at):,} points: {describe_work(method.settings)}",
            ]
            lines += method.explain(latex)
        for label, (method, _) in self.quantile_methods.items():
            lines += ["", f"CurveEstimator {label}, for the quantiles: {describe_work(method.settings)}"]
            lines += method.explain(latex)
        return "\n".join(lines)


def _output(model: Process) -> Output:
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
    return Output(observation, model.values)


def _as_average(found: quantiles.Quantiles) -> Average:
    """Moments that give the jackknife's errors, so that replications pool as any others do."""
    estimate, unknown = found.estimate.ravel(), np.full(found.estimate.size, np.nan)
    return Average(
        *(
            Moments(count, estimate, found.std_error.ravel() ** 2 * count * (count - 1), unknown, unknown)
            for count in (found.samples, found.groups)
        )
    )
