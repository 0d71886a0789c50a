"""One entry of a distribution's `estimator`: checked, chosen and explained."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from glrsim.arrays import Floats
from glrsim.conditioning.pieces import Scheme
from glrsim.conditioning.printing import MOST_SHOWN, explain_terms, not_shown
from glrsim.conditioning.schemes import (
    MIX,
    all_schemes,
    candidate_schemes,
    make_scheme,
    require_known_pivot,
    those_valid,
)
from glrsim.errors import NotApplicableError, listing
from glrsim.gradients.curves.base import CDF, Curve, CurveSampler, Output
from glrsim.gradients.curves.conditional import ConditionalCurves, Conditioning
from glrsim.gradients.curves.validity import glr_terms, missed_share, pivot_names, refuse_ties
from glrsim.gradients.laws.options import CurveAuto
from glrsim.gradients.options import DEFAULT_SAMPLES, Fd, SamplingSettings
from glrsim.models.process.observation import OBSERVED
from glrsim.numerics.differences import ONE_SIDED
from glrsim.symbolic.printing import show

if TYPE_CHECKING:
    from glrsim.gradients.curves.steps import GlrCurves

CONDITIONAL_SAMPLES = 1 << 16

_MOST_AUTO_WORK = 1 << 28  # of the conditional estimator: points × samples × its cost
_PROBE_POINTS, _PROBE_SAMPLES = 9, 4096
# A pivot inside a sine has hundreds of roots, each of which costs as much as another pivot's only one.
_MANY_ROOTS, _ROOT_PROBES = 32, 16
_MOST_MISSED = 0.02  # of a density: three or four draws of a pilot's may be outliers by chance
_LAST_RESORT = "Use fd, which has a bias, or ask for less with 'wrt' and 'quantities'."


class CurveMethod:
    """`optional` curves are left out, with a note, if the estimator cannot give them.

    `at` holds the points asked for and those around the quantiles. Errors carry keys within the entry.
    """

    def __init__(
        self,
        settings: SamplingSettings,
        output: Output,
        curves: Sequence[Curve],
        optional: Sequence[Curve],
        at: Floats,
    ) -> None:
        self.settings, self.output, self.at = settings, output, at
        self.notes: list[str] = []
        require_known_pivot(output.observation, getattr(settings, "pivot", None))
        if not isinstance(settings, Fd):
            self._refuse_ties(curves)
        self.estimator = self._with_optional(list(curves), optional)
        if isinstance(self.estimator, ConditionalCurves) and not (settings.samples or settings.target_error):
            self.settings = settings.model_copy(update={"samples": CONDITIONAL_SAMPLES})
        if isinstance(settings, CurveAuto) or (isinstance(settings, Fd) and not settings.step):
            self.notes.insert(0, self.summary())

    @property
    def is_exact(self) -> bool:
        """Whether no randomness is left: the only input is integrated out."""
        observation = self.output.observation
        if isinstance(self.estimator, ConditionalCurves) and len(observation.inputs) == 1:
            return all(piece.pivot for way in self.estimator.ways for piece in way.scheme.pieces)
        return False

    def _refuse_ties(self, curves: Sequence[Curve]) -> None:
        try:
            for wrt in dict.fromkeys(each.parameter for each in curves if each.parameter is not None):
                refuse_ties(self.output, [self.output.observation.standard_output], wrt)
        except NotApplicableError as refusal:
            raise NotApplicableError(f"{refusal.message}. {ONE_SIDED}") from None

    def _with_optional(self, curves: list[Curve], optional: Sequence[Curve]) -> CurveSampler:
        with suppress(NotApplicableError):
            return self._build(curves)
        kept = [curve for curve in curves if curve not in optional]
        estimator = self._build(kept)
        for curve in optional:
            try:
                estimator = self._build([each for each in curves if each in kept or each == curve])
                kept.append(curve)
            except NotApplicableError as refusal:
                self.notes.append(f"the {curve} is left out, as {refusal.message}")
        return estimator

    def _build(self, curves: Sequence[Curve]) -> CurveSampler:
        settings = self.settings
        if isinstance(settings, Fd):
            return self._differences(settings, curves)
        if isinstance(settings, CurveAuto):
            return self._auto(curves)
        builders: dict[str, Callable[[], CurveSampler]] = {
            "glr": lambda: self._glr(
                curves, getattr(settings, "pivot", None), getattr(settings, "upper_tail", False)
            ),
            "conditional": lambda: self._conditional(curves, getattr(settings, "pivot", None)),
        }
        try:
            return builders[settings.name]()
        except NotApplicableError as refusal:
            raise NotApplicableError(
                f"{settings.name} does not apply: {refusal.message}. {self._advice(curves)}"
            ) from None

    def _advice(self, curves: Sequence[Curve]) -> str:
        """Names an estimator only after checking that it applies."""
        own = self.settings.name
        for name in dict.fromkeys([own, "conditional", "glr"]):
            with suppress(NotApplicableError):
                self._glr(curves, None, False) if name == "glr" else self._conditional(curves, None)
                return "Use another pivot." if name == own else f"Use the {name} estimator."
        return _LAST_RESORT

    def _auto(self, curves: Sequence[Curve]) -> CurveSampler:
        try:
            conditional = self._conditional(curves, None)
        except NotApplicableError as refusal:
            try:
                glr = self._glr(curves, MIX, True)
            except NotApplicableError as second:
                raise NotApplicableError(
                    f"no unbiased estimator applies. For conditional: {refusal.message}. For glr: "
                    f"{second.message}. {_LAST_RESORT}"
                ) from None
            self.reason = f"conditional does not apply ({refusal.message})"
            return glr
        (way,) = conditional.ways
        self.reason = "conditioning removes the pivot's noise"
        samples = self.settings.samples or CONDITIONAL_SAMPLES
        if way.scheme.sampled and len(self.at) * samples * way.cost > _MOST_AUTO_WORK:
            with suppress(NotApplicableError):
                glr = self._glr(curves, MIX, True)
                self.reason = "it bins each sample once, where conditional would visit it at every point"
                return glr
        return conditional

    def _glr(self, curves: Sequence[Curve], pivot: str | None, upper_tail: bool) -> "GlrCurves":
        from glrsim.gradients.curves.steps import GlrCurves  # imports Numba, which is slow

        def checked(name: str) -> str:
            for curve in curves:
                glr_terms(self.output, curve, name)
            return name

        names = pivot_names(self.output) if pivot in (None, MIX) else [pivot]
        if list(curves) == [CDF]:  # the empirical distribution function, which needs no pivot
            return GlrCurves(self.output, curves, [self.output.observation.inputs[0].name], False)
        valid = those_valid([(f"the pivot '{name}'", name) for name in names], checked)
        return GlrCurves(self.output, curves, list(valid) if pivot == MIX else [next(valid)], upper_tail)

    def _conditional(self, curves: Sequence[Curve], pivot: str | None) -> ConditionalCurves:
        observation, samples = self.output.observation, self.settings.samples or CONDITIONAL_SAMPLES

        @cache
        def missed(scheme: Scheme) -> float:
            return missed_share(self.output, scheme, self._probed, samples) if list(curves) != [CDF] else 0.0

        def way(scheme: Scheme) -> Conditioning:
            conditioning = Conditioning(self.output, curves, scheme)
            if missed(scheme) > _MOST_MISSED:
                raise NotApplicableError(
                    f"the output is so often flat that samples would miss {missed(scheme):.0%} of its density"
                )
            return conditioning

        try:
            schemes = (
                candidate_schemes(observation) if pivot in (None, MIX) else [make_scheme(observation, pivot)]
            )
        except NotApplicableError as refusal:
            raise NotApplicableError(refusal.message.partition(". ")[0].rstrip(".")) from None
        if pivot in (None, MIX) and all(missed(scheme) > _MOST_MISSED for scheme in schemes):
            schemes = all_schemes(observation)
        ways = list(those_valid([(_pivots_of(scheme), scheme) for scheme in schemes], way))
        return ConditionalCurves(ways if pivot == MIX or len(ways) == 1 else [self._quietest(ways)])

    @cached_property
    def _probed(self) -> Floats:
        return np.unique(np.quantile(self.at, np.linspace(0, 1, _PROBE_POINTS), method="nearest"))

    def _quietest(self, ways: list[Conditioning]) -> Conditioning:
        """By variance × counted work, on a fixed pilot sample at a few of the points."""
        few = np.array(self.output.standards(self.output.pilot(_ROOT_PROBES)), dtype=float)
        roots = [way.most_roots(self._probed, few) for way in ways]
        ways = [way for way, count in zip(ways, roots, strict=True) if count <= max(_MANY_ROOTS, min(roots))]
        if not ways[1:]:
            return ways[0]
        covariance = ConditionalCurves(ways).covariance(self._probed, self.output.pilot(_PROBE_SAMPLES))
        variances = np.nan_to_num(np.einsum("ctkk->ck", covariance), nan=1e200, posinf=1e200) + 1e-30
        return ways[int(np.argmin(np.log(variances).mean(0) + np.log([way.cost for way in ways])))]

    def _differences(self, settings: Fd, curves: Sequence[Curve]) -> CurveSampler:
        from glrsim.gradients.curves.differences import DifferencedCurves, pilot_steps

        moved = list(dict.fromkeys(symbol for curve in curves for symbol in curve.derivatives))
        if settings.step:
            steps = dict.fromkeys(moved, settings.step)
        else:
            wrt = [symbol for symbol in moved if symbol != OBSERVED]
            found = pilot_steps(self.output, wrt, settings.scheme, settings.samples or DEFAULT_SAMPLES)
            steps = {symbol: found[symbol] for symbol in moved}
        self.steps = steps
        return DifferencedCurves(self.output, curves, settings.scheme, steps, settings.numbers == "common")

    def summary(self) -> str:
        settings, estimator = self.settings, self.estimator
        if isinstance(settings, Fd):
            steps = listing(f"{step:.3g} in {show(symbol)}" for symbol, step in self.steps.items()) or "none"
            return f"takes {settings.scheme} differences on {settings.numbers} numbers, with steps {steps}."
        if isinstance(estimator, ConditionalCurves):
            name, pivots = "conditional", [_pivots_of(way.scheme) for way in estimator.ways]
        else:
            name, pivots = "glr", [f"the pivot '{pivot}'" for pivot in estimator.pivots]  # type: ignore[attr-defined]
        mixed = "the best mix of " * (len(pivots) > 1) + listing(pivots)
        return f"uses {name} with {mixed}" + (
            f", as {self.reason}." if isinstance(settings, CurveAuto) else "."
        )

    def explain(self, latex: bool) -> Iterator[str]:
        yield f"  It {self.summary()}"
        estimator = self.estimator
        if isinstance(estimator, ConditionalCurves):
            pieces = [piece for way in estimator.ways for piece in way.scheme.pieces if piece.pivot]
            for piece in pieces[:MOST_SHOWN]:
                assert piece.pivot
                roots = (
                    " or ".join(show(root.value, latex) for root in piece.roots or ())
                    or "its numerical roots"
                )
                yield f"  {show(piece.output, latex)} = [z] at {show(piece.pivot.standard, latex)} = {roots}"
            yield from not_shown(pieces, "branches", "  ")
        pivots = getattr(estimator, "pivots", ())
        for pivot in pivots[:MOST_SHOWN]:
            terms = {str(curve): glr_terms(self.output, curve, pivot) for curve in estimator.curves}
            yield from explain_terms(pivot, terms, latex)
        yield from not_shown(pivots, "pivots", "  ")


def _pivots_of(scheme: Scheme) -> str:
    joint = " sharing each root" * any(piece.rivals for piece in scheme.pieces)
    names = " and ".join(f"'{name}'" for name in scheme.pivots)
    return f"the pivot{'s' * (len(scheme.pivots) > 1)} {names}{joint}" if names else "no pivot"
