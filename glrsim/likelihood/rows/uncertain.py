"""The likelihood of a Markov model in which `previous` is not always known.

The true value of a rounded, censored or missing row is integrated out over quadrature nodes, by the forward
algorithm. The difference from a rule with half the nodes joins the simulation error, so the nodes grow with
the samples until it is negligible.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats, Ints, distinct
from glrsim.compile.codegen import vectorised
from glrsim.compile.kernels import kernel
from glrsim.conditioning.mixtures import output_law
from glrsim.data.dataset import Dataset, Observed
from glrsim.errors import NotApplicableError, RunError, at_key
from glrsim.inference.likelihood import GROUPS, Likelihood, Objective, Parameters, RowEstimates
from glrsim.likelihood.rows.cases import cases
from glrsim.likelihood.rows.likelihood import RowLikelihood
from glrsim.likelihood.rows.model import RowModel, rows_before, typical_values
from glrsim.likelihood.rows.nodes import NodeRule
from glrsim.likelihood.rows.terms import RecordedRows, RowTerm
from glrsim.numerics.points import Sampler
from glrsim.streams import Stream

_MOST_UNKNOWN = 2  # components of one row; the nodes multiply
_NODES = (4, 128)
_MOST_PAIRS = 20_000_000  # of nodes in successive rows
_HALF_RULE_ERRORS = 3  # the half rule errs at least four times as much, so the difference holds three errors
_PERTURBATION = 1e-4  # of a group's noise, to carry it through the forward algorithm to first order


class _Trellis:
    """The nodes of each row, and a row of its own for each pair of a node and one before it."""

    def __init__(self, model: RowModel, data: Dataset, rules: Sequence[NodeRule], count: int) -> None:
        (low, high), before, typical = data.observed, rows_before(data), typical_values(data)
        self.rows = rows = data.in_order(model.model.conditions_on_first_row)
        is_open = ~np.isfinite(high - low)
        # A subject's last row is not needed as `previous`, and keeps its interval.
        is_last = np.ones(len(data), dtype=bool)
        is_last[data.pairs[0]] = False
        first, kind = distinct([is_last, *low, *high, *np.where(is_open, typical, 0)])
        nodes = [_row_nodes(rules, low[:, k], high[:, k], typical[:, k], count, is_last[k]) for k in first]
        nodes.append(np.zeros((1 + 2 * len(low), 1)))  # before a subject's first row
        window = [*data.window.low, *data.window.high] if data.window else []
        source = np.where(before < 0, len(first), kind[before])
        by_row = [source, kind, *data.covariate_table(model.model.covariates), *window]
        shown, self.block = distinct([column[rows] for column in by_row])
        sizes = np.array([each.shape[1] for each in nodes])
        self.shapes = np.array([sizes[source[rows[shown]]], sizes[kind[rows[shown]]]])
        self.starts = np.append(0, np.cumsum(self.shapes.prod(0)))
        if self.starts[-1] > _MOST_PAIRS:
            raise RunError(
                f"integrating out the unknown values of 'previous' takes over {_MOST_PAIRS:,} pairs of "
                "nodes. "
                "Lower the estimator's max_samples, or fit fewer rows."
            )
        owner = np.repeat(np.arange(len(shown)), np.diff(self.starts))
        earlier, later = np.divmod(np.arange(self.starts[-1]) - self.starts[owner], self.shapes[1, owner])
        table, offsets, row = np.hstack(nodes), np.append(0, np.cumsum(sizes)), rows[shown][owner]
        left, right = table[:, offsets[source[row]] + earlier], table[:, offsets[kind[row]] + later]
        context = model.context_of(data, row, left[1 : 1 + len(low)], before[row] < 0)
        own_window = data.window and data.window.take(row)
        self.recorded = RecordedRows(Observed(*np.split(right[1:], 2)), context, own_window)
        self.log_weights, self.prior = right[0], left[0]
        self.restarts = np.append(True, before[rows[1:]] != rows[:-1])

    def forward(self, pairs: RowEstimates) -> RowEstimates:
        def run(log_density: Floats, scores: Floats) -> tuple[Floats, Floats]:
            shared = (self.prior, self.block, self.starts, self.shapes, self.restarts)
            width = 1 + scores.shape[1]
            laws, out = np.empty((2, self.shapes.max(), width)), np.zeros((len(self.block), width))
            _forward(log_density + self.log_weights, np.array(scores, order="C"), *shared, laws, out)
            return out[:, 0], out[:, 1:]

        log_density, scores = run(pairs.log_density, pairs.scores)
        if len(pairs.density_noise) == 1 or not np.isfinite(log_density).all():
            return RowEstimates.exact(log_density, scores)
        shifts = (
            _PERTURBATION * np.nan_to_num(each, posinf=0, neginf=0)
            for each in (pairs.density_noise, pairs.score_noise)
        )
        moved = [run(pairs.log_density + a, pairs.scores + b) for a, b in zip(*shifts, strict=True)]
        noise, score_noise = (np.array(each) for each in zip(*moved, strict=True))
        return RowEstimates(
            log_density, scores, (noise - log_density) / _PERTURBATION, (score_noise - scores) / _PERTURBATION
        )


def _row_nodes(
    rules: Sequence[NodeRule], low: Floats, high: Floats, centre: Floats, count: int, is_last: bool
) -> Floats:
    """(1 + 2 components, nodes): the log weight, then the lower and the upper ends."""
    if is_last:
        return np.array([0.0, *low, *high])[:, None]
    count = count if (low != high).sum() < 2 else max(count // 2, 2)
    each = [rule.nodes(low[k], high[k], centre[k], count) for k, rule in enumerate(rules)]
    picks = np.indices([own.shape[1] for own in each]).reshape(len(each), -1)
    values, weights = np.array([own[:, pick] for own, pick in zip(each, picks, strict=True)]).swapaxes(0, 1)
    return np.vstack([weights.sum(0), values, values])


@kernel
def _forward(
    log_terms: Floats,
    scores: Floats,
    prior: Floats,
    block: Ints,
    starts: Ints,
    shapes: Ints,
    restarts: Bools,
    laws: Floats,
    out: Floats,
) -> None:
    """Each row's log probability given those before, and its score, into `out`.

    `laws` is room for the nodes' law before and after a row, with slopes. Slices would take long to compile.
    """
    width, law, new = scores.shape[1], laws[0], laws[1]
    for t in range(len(block)):
        first, earlier, later = starts[block[t]], shapes[0, block[t]], shapes[1, block[t]]
        if restarts[t]:
            total = 0.0
            for j in range(earlier):
                total += math.exp(prior[first + j * later])
            for j in range(earlier):
                for p in range(1 + width):
                    law[j, p] = 0.0 if p else math.exp(prior[first + j * later]) / total
        top = -np.inf
        for j in range(earlier):
            for k in range(later if law[j, 0] > 0 else 0):
                top = max(top, log_terms[first + j * later + k])
        for k in range(later):
            for p in range(1 + width):
                new[k, p] = 0.0
            for j in range(earlier):
                pair = first + j * later + k
                term = math.exp(log_terms[pair] - top) if law[j, 0] > 0 else 0.0
                new[k, 0] += law[j, 0] * term
                for p in range(width if term > 0 else 0):
                    new[k, 1 + p] += term * (law[j, 1 + p] + law[j, 0] * scores[pair, p])
            for p in range(1 + width):
                out[t, p] += new[k, p]
        total = out[t, 0]
        is_possible = total > 0
        out[t, 0] = top + math.log(total) if is_possible else -np.inf
        for p in range(1, 1 + width):
            out[t, p] = out[t, p] / total if is_possible else np.nan
        for k in range(later):
            law[k, 0] = new[k, 0] / total if is_possible else 1 / later
            for p in range(1, 1 + width):
                law[k, p] = new[k, p] / total - law[k, 0] * out[t, p] if is_possible else 0.0


def _node_rules(model: RowModel, data: Dataset, parameters: Parameters) -> list[NodeRule]:
    rules, context = [], model.rows(data).context[: len(model.context)]
    for k, values in enumerate(typical_values(data)):
        with at_key("model", "output"):
            forms = [
                (form, output_law(form)) for form, _ in cases(model.observation_of((k,)), context, parameters)
            ]
        atoms = sp.Tuple(*(atom for _, law in forms for atom in law.atoms))
        is_discrete = not any(law.schemes for _, law in forms)
        exact = data.values[k][~np.isnan(data.values[k])]
        if (
            (exact % 1).any()
            if is_discrete
            else atoms.has(*model.context) or any(law.lattices for _, law in forms)
        ):
            raise NotApplicableError(
                "the unknown value of 'previous' can be integrated out only where the output has a "
                "density and "
                "fixed atoms, or is a whole number. Start a new 'subject' after each such row.",
                ("data",),
            )
        widths = np.subtract(data.observed.high[k], data.observed.low[k])
        steps = values[data.pairs[1]] - values[data.pairs[0]]
        scale = max(float(np.sqrt(np.mean(steps**2))), widths[np.isfinite(widths)].max(initial=0)) or 1.0
        places = [] if is_discrete else vectorised(atoms, parameters.symbols)(parameters.values)
        rules.append(
            NodeRule(sorted(set(map(float, places))), is_discrete, scale, (values.min(), values.max()))
        )
    return rules


class UncertainRows:
    """The data's pairs of nodes and their terms, for each number of nodes that is asked for."""

    def __init__(
        self,
        model: RowModel,
        data: Dataset,
        parameters: Parameters,
        plan: Callable[[RecordedRows], list[RowTerm]],
    ) -> None:
        unknown = data.observed.low != data.observed.high
        for row in data.pairs[0][unknown[:, data.pairs[0]].sum(0) > _MOST_UNKNOWN][:1]:
            raise NotApplicableError(
                f"over {_MOST_UNKNOWN} values of 'previous' are unknown after this row. Start a new "
                "'subject' after it.",
                place=data.place(row),
            )
        if model.model.conditions_on_first_row:
            firsts = np.intersect1d(np.flatnonzero(rows_before(data) < 0), data.pairs[0])
            for row in firsts[~np.isfinite(data.observed.high - data.observed.low)[:, firsts].all(0)][:1]:
                raise NotApplicableError(
                    "the fit takes a subject's first value as given, and this one is missing or has an open "
                    "end. Remove the row, or give the model a fixed 'initial'.",
                    place=data.place(row),
                )
        self.model, self.data, self.plan, self.rules = model, data, plan, _node_rules(model, data, parameters)
        self.at = lru_cache(maxsize=4)(self._at)

    def _at(self, count: int) -> tuple[_Trellis, list[RowTerm]]:
        trellis = _Trellis(self.model, self.data, self.rules, count)
        return trellis, self.plan(trellis.recorded)

    @property
    def terms(self) -> list[RowTerm]:
        """At the fewest nodes."""
        return self.at(_NODES[0])[1]


class UncertainLikelihood(Likelihood):
    """With each term by its way of this number."""

    def __init__(
        self,
        rows: UncertainRows,
        number: int,
        parameters: Parameters,
        sampler: Sampler,
        weights: Floats | None,
        is_adaptive: bool = False,
    ) -> None:
        self.is_adaptive = is_adaptive
        self.rows, self.number, self.parameters, self.sampler, self.weights = (
            rows,
            number,
            parameters,
            sampler,
            weights,
        )
        pairs = self._pairs(_NODES[0])
        self.rough, self.is_smooth, self.is_sampled = pairs.rough, pairs.is_smooth, not pairs.is_exact
        # The nodes grow with the samples: by their root where nothing else is sampled, and else by their
        # fourth.
        self.cost = pairs.cost * _NODES[0] ** 2 if self.is_sampled else pairs.size

    def _pairs(self, count: int) -> RowLikelihood:
        trellis, terms = self.rows.at(count)
        return RowLikelihood(
            terms, self.number, len(trellis.recorded), self.parameters, self.sampler, None, self.is_adaptive
        )

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        wanted = (samples / 2) ** 0.25 if self.is_sampled else samples**0.5 / 2
        wanted = samples**0.5 / 4 if self.is_adaptive else wanted
        count = 2 * int(np.clip(wanted, *_NODES) / 2)
        rules = [
            (self.rows.at(each)[0], self._pairs(each).objective(samples, stream, groups))
            for each in (count, count // 2)[: 1 + (groups > 1)]
        ]

        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            found, *halved = (trellis.forward(pairs(theta, gradient)) for trellis, pairs in rules)
            for half in halved:
                shown = max(len(found.density_noise), 2)
                signs = np.resize([1.0, -1.0], shown)[:, None] * math.sqrt(shown - 1) / _HALF_RULE_ERRORS
                with np.errstate(invalid="ignore"):
                    gaps = np.nan_to_num(half.log_density - found.log_density, posinf=1, neginf=1)
                    slopes = np.nan_to_num(half.scores - found.scores)
                found = replace(
                    found,
                    density_noise=found.density_noise + signs * gaps,
                    score_noise=found.score_noise + signs[..., None] * slopes,
                )
            return found.weighted(self.weights)

        return evaluate
