"""Finite differences of the empirical distribution function, in the point and in the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.errors import InputError
from glrsim.gradients.curves.base import Curve, Output
from glrsim.gradients.curves.steps import Indicator, StepEstimator
from glrsim.models.process.observation import OBSERVED, undefined_because
from glrsim.numerics.averaging import Chunk
from glrsim.numerics.differences import STENCILS

_PILOT_SAMPLES = 4096
_HALVINGS = 20

Move = tuple[tuple[sp.Symbol, float], ...]  # how far each symbol is moved


class DifferencedCurves(StepEstimator):
    """`steps` has the step of OBSERVED and of each parameter."""

    def __init__(
        self,
        output: Output,
        curves: Sequence[Curve],
        scheme: str,
        steps: Mapping[sp.Symbol, float],
        common: bool,
    ) -> None:
        self.output, self.common = output, common
        stencil = list(zip(STENCILS[scheme].offsets, STENCILS[scheme].weights, strict=True))
        moves: dict[Move, int] = {}
        weights: dict[float, int] = {}
        terms: dict[Curve, list[Indicator]] = {curve: [] for curve in curves}
        for curve in curves:
            for nodes in product(stencil, repeat=len(curve.derivatives)):
                pairs = list(zip(curve.derivatives, nodes, strict=True))
                move = tuple((symbol, k * steps[symbol]) for symbol, (k, _) in pairs if k)
                weight = float(np.prod([w / steps[symbol] for symbol, (_, w) in pairs]))
                terms[curve].append(
                    Indicator(0, moves.setdefault(move, len(moves)), weights.setdefault(weight, len(weights)))
                )
        self.moves, self.weights = list(moves), np.array(list(weights))
        for move in self.moves:
            if cause := _objection(output, move):
                raise InputError(f"after a step, {cause}. Use a smaller step, or another scheme.", ("step",))
        super().__init__(dict(terms), len(output.observation.inputs) * (1 if common else len(moves)))

    def levels_and_weights(self, chunk: Chunk) -> tuple[Floats, Floats]:
        levels, runs = np.empty((len(self.moves), chunk.size)), dict[tuple[Move, int], Floats]()
        uniforms = chunk.uniforms.reshape(-1, len(self.output.observation.inputs), chunk.size)
        for index, move in enumerate(self.moves):
            run = tuple(part for part in move if part[0] != OBSERVED), 0 if self.common else index
            if run not in runs:
                moved = _moved(self.output, move)
                runs[run] = moved.simulate(moved.at_uniforms(uniforms[run[1]]))
            levels[index] = runs[run] - dict(move).get(OBSERVED, 0.0)
        return levels, np.repeat(self.weights[:, None], chunk.size, axis=1)


def _moved(output: Output, move: Move) -> Output:
    return replace(
        output, values=output.values + [dict(move).get(s, 0.0) for s in output.observation.parameters]
    )


def _objection(output: Output, move: Move) -> str | None:
    return undefined_because(output.observation, _moved(output, move).values, np.empty((0, 1)))


def pilot_steps(
    output: Output, wrt: Sequence[sp.Symbol], scheme: str, samples: int
) -> dict[sp.Symbol, float]:
    """Steps that move the output by its spread × samples^(−1 / (2 order + 1)), the rate of least error.

    The constant is below the best for a normal density, which keeps the bias inside the standard error.
    """
    stencil, uniforms = STENCILS[scheme], output.pilot(_PILOT_SAMPLES).uniforms
    centre = output.simulate(output.at_uniforms(uniforms))
    finite = centre[np.isfinite(centre)] if np.isfinite(centre).any() else np.zeros(1)
    spread = float(np.ptp(np.quantile(finite, [0.25, 0.75])) or finite.std() or 1.0)
    shrink = (0.8 if scheme == "central" else 0.4) * samples ** (-1 / (2 * stencil.order + 1))
    steps = {OBSERVED: spread * shrink}
    for symbol in wrt:
        trial = abs(output.values[output.observation.parameters.index(symbol)]) / 4 or 0.25
        for _ in range(_HALVINGS):
            if not any(_objection(output, ((symbol, k * trial),)) for k in (1, *stencil.offsets)):
                break
            trial /= 2
        moved = _moved(output, ((symbol, trial),))
        with np.errstate(invalid="ignore"):
            shifts = np.abs(moved.simulate(moved.at_uniforms(uniforms)) - centre)
        shift = float(np.nan_to_num(shifts, posinf=spread).mean())
        steps[symbol] = trial * min(1.0, steps[OBSERVED] / shift if shift > 0 else 1.0)
    return steps
