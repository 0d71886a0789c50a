"""The GLR estimator of a density and its derivatives (Peng et al. 2020, Section 3.1)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.conditioning.printing import explain_terms
from glrsim.conditioning.schemes import MIX, those_valid
from glrsim.conditioning.weights import Weights, check_weights, derive_weights
from glrsim.distributions.draws import KEPT_BYTES, Draws
from glrsim.distributions.inputs import shape_values
from glrsim.errors import NotApplicableError
from glrsim.inference.likelihood import GROUPS, Likelihood, Objective, Parameters, RowEstimates, Rows
from glrsim.likelihood.rows.event_sums import EventSums, event_sums
from glrsim.models.process.observation import OBSERVED, Observation
from glrsim.streams import Stream

Differentiation = tuple[sp.Symbol, ...]  # the symbols in which the distribution function is differentiated

_PILOT_SAMPLES = 4096
_PILOT_ROWS = 16  # at a time


@dataclass(frozen=True)
class GlrDesign:
    """Which derivatives are estimated, and how."""

    observation: Observation
    quantities: tuple[Differentiation, ...]
    pivots: tuple[str, ...]  # several are mixed
    upper_tail: bool = False
    tilt: bool = False

    def weights(self, pivot: str) -> list[Weights]:
        return [derive_weights(self.observation, pivot, quantity, self.tilt) for quantity in self.quantities]

    def events(self) -> dict[sp.Expr, dict[tuple[int, int], sp.Expr]]:
        """The weights under each level, by (pivot, quantity)."""
        events: dict[sp.Expr, dict[tuple[int, int], sp.Expr]] = {}
        for i, pivot in enumerate(self.pivots):
            for k, weights in enumerate(self.weights(pivot)):
                for term in weights.terms:
                    under = events.setdefault(term.level, {})
                    under[i, k] = under.get((i, k), 0) + term.weight
        return events

    def with_valid_pivots(self, wanted: str | None, values: Floats, context: Floats) -> "GlrDesign":
        """The pivot asked for; all valid ones for MIX; by default the first valid one."""

        def checked(name: str) -> str:
            for weights in self.weights(name):
                check_weights(weights, self.observation, values, context)
            return name

        names = [each.name for each in self.observation.inputs]
        valid = those_valid(
            [(f"the pivot '{name}'", name) for name in ([wanted] if wanted in names else names)], checked
        )
        try:
            return replace(self, pivots=tuple(valid) if wanted == MIX else (next(valid),))
        except NotApplicableError as error:
            other = "another pivot, or " * (wanted in names and len(names) > 1)
            raise NotApplicableError(
                f"glr does not apply: {error.message}. Use {other}the conditional estimator."
            ) from None

    def explain(self, latex: bool) -> Iterator[str]:
        names = ["density p([z])" if len(each) == 1 else f"dp/d{each[1]}" for each in self.quantities]
        for pivot in self.pivots:
            terms = (each.terms for each in self.weights(pivot))
            yield from explain_terms(pivot, dict(zip(names, terms, strict=True)), latex)
        if self.upper_tail:
            yield "  Above the median, -1{level > [z]} replaces 1{level <= [z]}."


def density_and_gradient(wrt: Sequence[sp.Symbol]) -> tuple[Differentiation, ...]:
    """The derivatives of the distribution function that a score needs."""
    return ((OBSERVED,), *((OBSERVED, each) for each in wrt))


class GlrDensity:
    """Estimates of a design's quantities for each row. Only the parameters in `changing` may vary."""

    def __init__(self, design: GlrDesign, changing: tuple[sp.Symbol, ...]) -> None:
        self.design, self.events = design, design.events()
        counter = (sp.S.One,) * design.upper_tail
        self.engines: list[EventSums] = [
            event_sums(level, (*weights.values(), *counter), design.observation, changing)
            for level, weights in self.events.items()
        ]
        self.switchable = np.array([bool(quantity) for quantity in design.quantities])  # F itself is not

    def by_pivot(self, draws: Draws, values: Floats, rows: Rows) -> Floats:
        """(T, pivots, quantities)."""
        design, counts = self.design, []
        below, above = np.zeros((2, len(design.pivots), len(design.quantities), len(rows)))
        for engine, weights in zip(self.engines, self.events.values(), strict=True):
            inside, total = (each.T for each in engine.sums(draws, values, rows))
            for column, place in enumerate(weights):
                below[place] += inside[column]
            if design.upper_tail:
                counts.append(inside[-1])
                outside = total - inside
                outside[:, outside[-1] == 0] = 0  # not a difference of roundings
                for column, place in enumerate(weights):
                    above[place] -= outside[column]
        if counts:
            # The weights have mean zero, so −1{g > z} serves as well as 1{g ≤ z}, and holds fewer samples.
            below = np.where((counts[0] > draws.size / 2) & self.switchable[:, None], above, below)
        return below.transpose(2, 0, 1) / draws.size

    def mixture(self, values: Floats, rows: Rows, stream: Stream) -> Floats:
        """(T, pivots, quantities): the shares of least variance, C^-1 1 / (1' C^-1 1).

        They come from a pilot sample of their own, which leaves the mixture unbiased.
        """
        observation, shape = self.design.observation, (len(self.design.quantities), len(self.design.pivots))
        if shape[1] == 1:
            return np.ones((1, 1, 1))
        shapes = shape_values(observation.inputs, observation.parameters, values)
        samples = next(Draws(observation.inputs, _PILOT_SAMPLES, stream).chunks(shapes))
        covariance = np.concatenate(
            [
                self._covariance(values, rows[start : start + _PILOT_ROWS], samples, shape)
                for start in range(0, len(rows), _PILOT_ROWS)
            ]
        )
        # A row that few pilot samples reach borrows from the others.
        covariance += 0.01 * np.median(covariance, axis=0) * np.eye(shape[1]) + 1e-100 * np.eye(shape[1])
        covariance *= 1 + 1e-9 * np.eye(shape[1])
        shares = np.linalg.solve(covariance, np.ones((*covariance.shape[:-1], 1)))[..., 0]
        return (shares / shares.sum(-1, keepdims=True)).transpose(0, 2, 1)

    def _covariance(self, values: Floats, rows: Rows, samples: Floats, shape: tuple[int, int]) -> Floats:
        observation = self.design.observation
        per_sample, upper = np.zeros((len(rows), *shape, samples.shape[1])), None
        for level, weights in self.events.items():
            evaluate = vectorised(
                [level, *weights.values()], observation.parameters, observation.context, observation.standards
            )
            output, *results = evaluate(values, rows.context[:, :, None], samples)
            inside = np.atleast_2d(output <= rows.observed[:, None]).astype(float)
            if upper is None:
                upper = self.design.upper_tail & (inside.mean(1, keepdims=True) > 0.5)
            for (i, k), weight in zip(weights, results, strict=True):
                per_sample[:, k, i] += (inside - upper * self.switchable[k]) * weight
        per_sample -= per_sample.mean(-1, keepdims=True)
        return per_sample @ per_sample.swapaxes(-1, -2) / samples.shape[1]


class GlrLikelihood(Likelihood):
    """Its scores are unbiased, but its log-likelihood is too noisy to climb."""

    cost = 1.0

    def __init__(self, design: GlrDesign, parameters: Parameters, rows: Rows) -> None:
        self.parameters, self.rows = parameters, rows
        self.density = GlrDensity(design, parameters.wrt)
        self.rough = np.zeros(len(parameters.free), dtype=bool)
        self.calls, self.shares = 0, np.ones((1, 1, 1))

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS, reused: bool = True) -> Objective:
        inputs = self.density.design.observation.inputs
        size, kept_bytes = -(-samples // groups), KEPT_BYTES // groups * reused
        batches = [
            Draws(inputs, size, stream.child(group), kept_bytes, lasting=groups == 1)
            for group in range(groups)
        ]

        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            values = self.parameters.at(theta)
            self.calls += 1
            if self.calls.bit_count() == 1:  # any shares are unbiased, and the best ones move ever less
                self.shares = self.density.mixture(values, self.rows, stream.child("mixture"))
            sums = [self.density.by_pivot(draws, values, self.rows) for draws in batches]
            mixed = (np.array(sums) * self.shares).sum(2)
            return RowEstimates.from_groups(mixed[:, :, 0], mixed[:, :, 1:])

        return evaluate
