"""GLR estimators of a distribution (Peng, Fu, Hu, L'Ecuyer and Tuffin, Section 4.1)."""

from collections.abc import Sequence

import sympy as sp

from glrsim.arrays import Floats
from glrsim.estimator.curves.base import CDF, Curve, Output
from glrsim.estimator.curves.steps import Indicator, StepEstimator
from glrsim.estimator.curves.validity import glr_terms
from glrsim.sampling.averaging import Chunk


class GlrCurves(StepEstimator):
    """One candidate for each pivot.

    With `upper_tail` each has a second, which sums −1{level > z} weight. The weights of a derivative have
    mean zero, so this is unbiased too, and it holds fewer samples above the median.
    """

    def __init__(
        self, output: Output, curves: Sequence[Curve], pivots: Sequence[str], upper_tail: bool
    ) -> None:
        self.output, self.pivots = output, tuple(pivots)
        levels: dict[sp.Expr, int] = {}
        weights: dict[sp.Expr, int] = {}
        steps: dict[Curve, list[Indicator]] = {curve: [] for curve in curves}
        candidates = [(pivot, upper) for pivot in pivots for upper in (False, True)[: 1 + upper_tail]]
        for curve in curves:
            for candidate, (pivot, upper) in enumerate(candidates):
                terms = [(term.level, term.weight) for term in glr_terms(output, curve, pivot)]
                if upper and curve != CDF:
                    terms.append((-sp.oo, -sp.Add(*(weight for _, weight in terms))))
                steps[curve] += [
                    Indicator(
                        candidate, levels.setdefault(level, len(levels)), weights.setdefault(w, len(weights))
                    )
                    for level, w in terms or [(-sp.oo, sp.S.Zero)]
                ]
        self.exprs, self.level_count = (*levels, *weights), len(levels)
        super().__init__(dict(steps), len(output.observation.inputs))

    def levels_and_weights(self, chunk: Chunk) -> tuple[Floats, Floats]:
        table = self.output.evaluate(self.exprs, self.output.standards(chunk))
        return table[: self.level_count], table[self.level_count :]
