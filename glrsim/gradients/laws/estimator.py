"""Estimates what is asked of a law from a source of samples, a part at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import GlrsimError, InputError, NotApplicableError, listing
from glrsim.gradients.estimator import Estimator, Exact, Jackknifed, MeasureName, solved
from glrsim.gradients.laws.law import TalliedLaw
from glrsim.gradients.laws.request import AT_LEVELS, STEPS_NOTE, LawRequest, Tables, is_discrete
from glrsim.gradients.measurable import Measurable, OutcomeSource
from glrsim.gradients.options import Fd, SamplingSettings
from glrsim.numerics.averaging import SCRAMBLES, sobol_design
from glrsim.numerics.differences import STENCILS
from glrsim.numerics.jackknife import as_average
from glrsim.numerics.moments import Average
from glrsim.progress import report_progress
from glrsim.streams import Stream

FEWEST_IN_TAIL = 10  # samples beyond a level
MOST_EXTREME_LEVEL = 1e-5

_PART_NUMBERS = 1 << 24  # held at once, in a few copies: some hundred megabytes
_MOST_PART_DRAWS = 1 << 21
_FEWEST_IN_GROUP = 10
_TARGET_START = 1 << 17  # samples in a target's first round, unless the default is less
_TRIAL_STEP, _HALVINGS = 0.05, 12  # of the parameter's size
_WIDEST_STEP = 0.2
_PROBED_LEVELS = np.linspace(0.05, 0.95, 19)


@dataclass(frozen=True)
class Difference:
    """The sources at the points of a stencil in one parameter."""

    step: float
    sides: Sequence[OutcomeSource]


def estimator_of_laws(
    settings: Any, subjects: Mapping[MeasureName, Measurable], request: LawRequest
) -> Estimator:
    requests = {subject: replace(request, measure=name) for name, subject in subjects.items()}

    def exactly(is_optional: bool) -> Estimator:
        exact = Exact(settings, next(iter(requests)).exact_method)
        for subject, asked in requests.items():
            law = subject.exact(subject.values, request.wrt, is_optional)
            asked = asked.suiting(law)
            exact.quantities += asked.quantities()
            exact.solvers.append(partial(np.copy, asked.rows(asked.tables(law))[0]))
            exact.warnings += law.doubts
            if (
                law.is_discrete
                and request.wrt
                and "quantile" in asked.places
                and STEPS_NOTE not in exact.notes
            ):
                exact.notes.append(STEPS_NOTE)
        return exact

    if exact := solved(settings, exactly):
        return exact
    estimator = LawEstimator(settings)
    estimator.adopt([SampledLaw(subject, asked, settings) for subject, asked in requests.items()])
    return estimator


class LawEstimator(Estimator):
    """Its `laws` are estimated from sorted samples, in units of their own. Its quantities are any others."""

    laws: Sequence["SampledLaw"] = ()

    def adopt(self, laws: Sequence["SampledLaw"]) -> None:
        self.laws = laws
        self.jackknifed |= dict(enumerate(laws, 1))
        self.notes = list(dict.fromkeys([*self.notes, *(note for law in laws for note in law.notes)]))
        self.warnings += [text for law in laws for text in law.warnings]
        if not self.quantities and not self.settings.target_error:
            update: dict[str, Any] = {"samples": max(law.samples for law in laws)}
            if not laws[0].source.dimensions:
                update |= {"sampler": "random", "scrambles": None}
            self.settings = self.settings.model_copy(update=update)

    def explain(self, latex: bool) -> Iterator[str]:
        yield from dict.fromkeys(line for law in self.laws for line in law.explain())


class SampledLaw(Jackknifed):
    """Each part holds its samples in independent groups, and gets its errors from a jackknife over them."""

    def __init__(self, subject: Measurable, request: LawRequest, settings: SamplingSettings) -> None:
        self.subject, self.settings = subject, settings
        self.fd = settings if isinstance(settings, Fd) else Fd(name="fd")
        self.source = subject.source(subject.values, () if self.fd is settings else request.wrt, settings)
        pilot = self.source.pilot(self.source.pilot_draws)
        self.request = request.suiting(pilot)
        self.samples = self._samples()
        self.differences = {x: self._difference(x) for x in request.wrt if x not in self.source.wrt}
        self.quantities = self.request.quantities({x: each.step for x, each in self.differences.items()})
        held = sum(each.outcomes.rows.size + len(each.outcomes.levels) for each in pilot.tallies)
        per_draw = held / len(pilot.tallies) / self.source.pilot_draws
        self.most_draws = min(_MOST_PART_DRAWS, math.ceil(_PART_NUMBERS / per_draw))
        self.parts = 1 if settings.target_error else len(self._shapes(self.samples))
        self.notes = list(self._notes(pilot))
        self.warnings = [
            f"no unbiased estimator applies to '{name}', so its derivatives are finite differences, whose "
            "bias is not in the standard errors."
            for name in self.differences
            if self.fd is not settings
        ]

    def _samples(self) -> int:
        needed, settings = _FEWEST_IN_GROUP * SCRAMBLES, self.settings
        for method in (each for each in AT_LEVELS if each in self.request.places):
            try:
                needed = max(needed, fewest_samples(self.request.places[method], settings.samples))
            except InputError as error:
                error.key = (method + "s",)
                raise
        default = self.source.default_samples
        if settings.target_error:
            default = min(default, _TARGET_START * self.source.per_draw, settings.max_samples or default)
        return settings.samples or max(default, needed)

    def _shapes(self, samples: int) -> list[tuple[int, int]]:
        """Each part's number of groups, and the draws in a group."""
        draws = math.ceil(samples / self.source.per_draw)
        parts = math.ceil(draws / self.most_draws)
        if self.settings.sampler == "sobol" and self.source.dimensions:
            design = sobol_design(math.ceil(draws / parts), self.settings.scrambles)
            return [(design.scrambles, design.points)] * parts
        return [(SCRAMBLES, math.ceil(draws / parts / SCRAMBLES))] * parts

    def _notes(self, pilot: TalliedLaw) -> Iterator[str]:
        yield from self.source.notes
        if self.differences and not self.fd.step:
            steps = listing(f"{each.step:.3g} in {name}" for name, each in self.differences.items())
            yield f"takes {self.fd.scheme} differences, with the steps {steps} from a pilot run."
        if "quantile" in self.request.places and self.request.wrt and is_discrete(pilot):
            yield STEPS_NOTE
        if "density" in self.request.places:
            yield "the density is smoothed over nearby samples, in a window narrowed until it settles."
            if len(pilot.atoms):
                share = pilot.mass(pilot.atoms)[0, 0]
                yield (
                    f"the measure equals {pilot.atoms[share.argmax()]:g} with a probability of about "
                    f"{share.max():.2g}. The cdf includes such values; the density is that of the rest."
                )

    def _sides(self, name: str, step: float, offsets: Sequence[float]) -> list[OutcomeSource]:
        own = np.array([each == name for each in self.subject.parameters])
        return [self.subject.beside(self.subject.values + k * step * own, self.source) for k in offsets]

    def _difference(self, name: str) -> Difference:
        offsets, step = STENCILS[self.fd.scheme].offsets, self.fd.step or self._pilot_step(name)
        try:
            return Difference(step, self._sides(name, step, offsets))
        except InputError as error:
            error.message = f"after a step in {name}, {error.message} Or change fd's 'step' or 'scheme'."
            raise

    def _pilot_step(self, name: str) -> float:
        """One that moves the cdf by a share of samples^(−1 / (2 order + 1)), the rate of least error."""
        stencil, size = STENCILS[self.fd.scheme], abs(self.subject.parameters[name]) or 1.0
        trial, ends = _TRIAL_STEP * size, (stencil.offsets[0], stencil.offsets[0] + 1)
        for _ in range(_HALVINGS):
            try:
                before, after = (x.pilot(self.source.pilot_draws) for x in self._sides(name, trial, ends))
                break
            except GlrsimError:
                trial /= 2
        else:
            raise NotApplicableError(
                f"the model is undefined right beside this value of '{name}'. Give fd a 'step' that suits "
                "it, or another 'scheme'."
            )
        at = before.quantile(before.among_finite(_PROBED_LEVELS))[0, 0]
        moved = float(np.abs(after.cdf(at)[0] - before.cdf(at)[0]).max())
        wanted = 0.15 * self.samples ** (-1 / (2 * stencil.order + 1))
        widest = _WIDEST_STEP * size if trial == _TRIAL_STEP * size else trial
        return float(f"{min(trial * wanted / moved, widest) if moved else trial:.3g}")

    def estimate_from(self, samples: int, stream: Stream) -> tuple[Average, list[str]]:
        shapes = self._shapes(samples)
        if not self.settings.target_error:
            return self._part(*shapes[0], stream)
        parts = [self._part(*shape, stream.child(samples, k)) for k, shape in enumerate(shapes)]
        return reduce(Average.__add__, (x for x, _ in parts)), [text for _, said in parts for text in said]

    def _part(self, groups: int, draws: int, stream: Stream) -> tuple[Average, list[str]]:
        sobol = self.settings.sampler == "sobol"

        def law_of(source: OutcomeSource, numbers: Stream) -> TalliedLaw:
            return TalliedLaw(source.groups(groups, draws, sobol, numbers), source.is_weighted)

        centre = law_of(self.source, stream)
        report_progress(1 / (1 + len(self.differences)))
        found = self.request.tables(centre)
        slopes = {name: {x: found[x][:, 1 + k] for x in found} for k, name in enumerate(self.source.wrt)}
        for done, (name, each) in enumerate(self.differences.items(), 2):
            is_common = self.fd.numbers == "common"
            streams = (stream if is_common else stream.child(name, k) for k in range(len(each.sides)))
            sides = [
                self._beside(centre, law_of(x, own), found)
                for x, own in zip(each.sides, streams, strict=True)
            ]
            stencil = STENCILS[self.fd.scheme]
            slopes[name] = {x: stencil.apply(np.array([side[x] for side in sides]), each.step) for x in found}
            report_progress(done / (1 + len(self.differences)))
        ordered = {
            x: np.stack([found[x][:, 0], *(slopes[name][x] for name in self.request.wrt)], axis=1)
            for x in found
        }
        samples = groups * draws * self.source.per_draw
        return as_average(self.request.rows(ordered), samples), list(dict.fromkeys(centre.doubts))

    def _beside(self, centre: TalliedLaw, side: TalliedLaw, found: Tables) -> Tables:
        """A step must not carry an atom across a point, nor a quantile from one atom to the next."""
        tables = {method: table[:, 0] for method, table in self.request.tables(side).items()}
        for method in (each for each in ("cdf", "mass") if each in tables):
            at = self.request.places[method]
            is_common = centre.mass(at)[0, 0] * len(centre.seen) > FEWEST_IN_TAIL
            padded = np.stack([tables[method]] * 2, axis=1)
            tables[method] = centre.without_derivative(padded, (is_common & ~side.is_atom(at))[None], at)[
                :, 1
            ]
        if "quantile" in tables:
            own = found["quantile"][:, 0]
            stands = centre.is_atom(own[0]) & side.is_atom(own[0])
            tables["quantile"][:, stands] = own[:, stands]
        return tables

    def explain(self) -> Iterator[str]:
        listed = listing(self.request.places)
        yield f"  The {listed}: from the sorted samples, with a jackknife over independent groups."
        yield from (f"  {note[0].upper()}{note[1:]}" for note in self.notes)


def fewest_samples(levels: Floats, given: int | None) -> int:
    """That these levels need. Raises InputError if they are too extreme, or fewer samples are given."""
    rarest = float(np.minimum(levels, 1 - levels).min())
    if rarest < MOST_EXTREME_LEVEL * (1 - 1e-9):
        raise InputError(
            f"a level must be at least {MOST_EXTREME_LEVEL:g} away from 0 and 1. "
            "For a rarer event, ask for the cdf with 'at'."
        )
    needed = max(int(np.ceil(FEWEST_IN_TAIL / rarest - 1e-3)), _FEWEST_IN_GROUP * SCRAMBLES)
    if given and given < needed:
        raise InputError(f"these levels need at least {needed:,} samples. Raise the estimator's 'samples'.")
    return needed
