"""The likelihood of a Markov model in which `previous` is not always known.

The true value of a rounded, censored or missing row is integrated out over quadrature nodes, by the forward
algorithm. The difference from a rule with half the nodes joins the simulation error, so the nodes grow with
the samples until it is negligible.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, distinct
from glrsim.compile.codegen import vectorised
from glrsim.conditioning.mixtures import output_law
from glrsim.data.dataset import Dataset, Observed
from glrsim.errors import NotApplicableError, RunError, at_key
from glrsim.inference.likelihood import GROUPS, Likelihood, Objective, Parameters, RowEstimates
from glrsim.likelihood.forward.filter import HiddenChain
from glrsim.likelihood.rows.cases import cases
from glrsim.likelihood.rows.likelihood import RowLikelihood
from glrsim.likelihood.rows.model import RowModel, rows_before, typical_values
from glrsim.likelihood.rows.terms import RecordedRows, RowTerm
from glrsim.numerics.points import Sampler
from glrsim.numerics.quadrature import gauss_legendre
from glrsim.streams import Stream

_OPEN_NODES = 2  # times the usual number, on each side of an interval without an end
_MOST_UNKNOWN = 2  # components of one row; the nodes multiply
_NODES = (4, 128)
_MOST_PAIRS = 20_000_000  # of nodes in successive rows
_HALF_RULE_ERRORS = 3  # the half rule errs at least four times as much, so the difference holds three errors


class NodeRule(NamedTuple):
    """What the nodes of one output need to know of its law and its data."""

    atoms: Sequence[float]
    is_whole: bool  # it takes whole numbers only
    scale: float  # of a step from row to row
    span: tuple[float, float]  # of the data

    def nodes(self, low: float, high: float, centre: float, count: int) -> Floats:
        """(2, nodes): the values, and the logarithms of their weights. An atom's weight is 1."""
        if low == high:
            return np.array([[low], [0.0]])
        if self.is_whole:
            reach = count * max(self.scale / 2, 1)  # beyond the data
            values = np.arange(
                np.ceil(max(low, self.span[0] - reach)), np.floor(min(high, self.span[1] + reach)) + 1
            )
            return np.array([values, np.zeros_like(values)])
        atoms = [each for each in self.atoms if low <= each <= high]
        is_open = not np.isfinite(high - low)
        # A density often starts or jumps at 0 and at an atom, where a rule across it would lose its order.
        inner = [x for x in (0.0, *atoms, *[centre] * is_open) if low < x < high]
        ends = np.unique([low, *inner, high])
        if is_open:  # in t = d / (scale + |d|), where d is the distance from the centre
            finite = np.clip(ends - centre, -1e300, 1e300)
            ends = finite / (self.scale + np.abs(finite))
        t, weights = gauss_legendre(count * (_OPEN_NODES if is_open else 1))
        widths = np.diff(ends)[:, None]
        t, weights = (ends[:-1, None] + widths * t).ravel(), (widths * weights).ravel()
        t, weights = t[weights > 0], weights[weights > 0]
        if is_open:
            t, weights = t[np.abs(t) < 1], weights[np.abs(t) < 1]
            t, weights = (
                centre + self.scale * t / (1 - np.abs(t)),
                weights * self.scale / (1 - np.abs(t)) ** 2,
            )
        return np.array([[*t, *atoms], [*np.log(weights), *[0.0] * len(atoms)]])


class _Trellis:
    """The nodes of each row, and a row of its own for each pair of a node and one before it."""

    def __init__(self, model: RowModel, data: Dataset, rules: Sequence[NodeRule], count: int) -> None:
        (low, high), before, typical = data.observed, rows_before(data), typical_values(data)
        rows = data.in_order(model.model.conditions_on_first_row)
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
        shown, block = distinct([column[rows] for column in by_row])
        sizes = np.array([each.shape[1] for each in nodes])
        shapes = np.array([sizes[source[rows[shown]]], sizes[kind[rows[shown]]]])
        starts = np.append(0, np.cumsum(shapes.prod(0)))
        if starts[-1] > _MOST_PAIRS:
            raise RunError(
                f"integrating out the unknown values of 'previous' takes over {_MOST_PAIRS:,} pairs of "
                "nodes. "
                "Lower the estimator's max_samples, or fit fewer rows."
            )
        owner = np.repeat(np.arange(len(shown)), np.diff(starts))
        earlier, later = np.divmod(np.arange(starts[-1]) - starts[owner], shapes[1, owner])
        table, offsets, row = np.hstack(nodes), np.append(0, np.cumsum(sizes)), rows[shown][owner]
        left, right = table[:, offsets[source[row]] + earlier], table[:, offsets[kind[row]] + later]
        context = model.context_of(data, row, left[1 : 1 + len(low)], before[row] < 0)
        own_window = data.window and data.window.take(row)
        self.recorded = RecordedRows(Observed(*np.split(right[1:], 2)), context, own_window)
        self.log_weights = right[0]
        begins = np.flatnonzero(np.append(True, before[rows[1:]] != rows[:-1]))
        first_nodes, places = source[rows[begins]], np.arange(shapes.max())[:, None]
        priors = np.exp(table[0].take(offsets[first_nodes] + places, mode="clip")) * (
            places < sizes[first_nodes]
        )
        self.priors = priors / priors.sum(0)
        moves = np.column_stack([earlier, later, np.arange(len(owner))]).astype(np.uint64)
        spans = np.column_stack([starts[block], starts[block + 1], shapes[1, block]]).astype(np.uint64)
        self.chain = HiddenChain(np.append(begins[1:], len(rows)), np.empty(0), moves, spans=spans)

    def forward(self, pairs: RowEstimates) -> RowEstimates:
        starts = self.priors[:, None] * np.eye(1 + pairs.scores.shape[1], 1)
        noise = list(zip(pairs.density_noise[..., None], pairs.score_noise[..., None], strict=True))
        logs = pairs.log_density + self.log_weights
        return replace(self.chain, starts=starts).estimates(logs[:, None], pairs.scores[..., None], noise)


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
