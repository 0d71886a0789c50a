"""A row's density or probability as a sum of formulas, where the roots and the cdf have closed forms.

Formulas are quick, and can be compiled. `conditional` and `probability` serve every other case, and the
rows for which a formula is undefined or has lost its digits.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.conditioning.branches import where
from glrsim.conditioning.chances import Chances
from glrsim.conditioning.intervals import CUT, HIGH, LOW, Slicing
from glrsim.conditioning.pieces import Scheme
from glrsim.data.dataset import ATOM_ROUNDING
from glrsim.distributions.inputs import Input, shape_log_density
from glrsim.inference.likelihood import Parameters, Rows
from glrsim.likelihood.rows.conditional import is_on
from glrsim.likelihood.rows.terms import Way
from glrsim.models.process.observation import OBSERVED, Observation
from glrsim.numerics.log_sums import LOG_ZERO
from glrsim.symbolic.nodes import nodes_of, replaced, symbol
from glrsim.symbolic.switches import Magnitude, Select, Smaller

LEVEL = symbol("[level]")  # a value of the pivot's standard variable
_OPEN_END = sp.Float(1e308)
_LEAST_CHANCE = -20.0  # the logarithm of a difference of two cdfs that still has seven digits


@dataclass(frozen=True)
class Summand:
    """Its mean over the `sampled` inputs' standard variables adds to a row's density or probability."""

    log_term: sp.Expr  # LOG_ZERO where it does not apply
    scores: tuple[sp.Expr, ...]  # the mean of each, times the term, is a derivative of the term's mean
    sampled: tuple[Input, ...]
    pivot: Input | None = None  # a continuous one
    crossings: tuple[sp.Expr, ...] = ()  # zero where the pivot at LEVEL puts the output on an end of the row
    surfaces: tuple[sp.Expr, ...] = ()  # zero wherever else the term may jump or kink
    nodes: sp.Tuple = sp.Tuple()  # noqa: RUF009  (immutable); holds the model's own switches


@dataclass(frozen=True)
class RowFormula:
    observation: Observation
    ends: tuple[sp.Symbol, ...]
    summands: tuple[Summand, ...]
    least_log: float  # of a result that can be trusted
    wrt: tuple[sp.Symbol, ...]  # of the summands' scores

    @property
    def row_symbols(self) -> tuple[sp.Symbol, ...]:
        """As in `row_columns`."""
        return (*self.ends, *self.observation.context)


def row_columns(rows: Rows) -> list[Floats]:
    return [rows.observed, *([] if rows.high is None else [rows.high]), *rows.context]


def formula_for(way: Way, rows: Rows, parameters: Parameters) -> RowFormula | None:
    """None if there is no closed form for these rows."""
    if isinstance(way, Slicing):
        assert rows.high is not None
        are_whole = np.array_equal(rows.observed, rows.high) and np.array_equal(
            np.floor(rows.high), rows.high
        )
        open_ends = tuple(end for end, x in ((LOW, rows.observed), (HIGH, rows.high)) if np.isinf(x).all())
        return _of_slicing(way, are_whole, open_ends, parameters.wrt)
    atoms = sp.Tuple(*(piece.output for piece in way.pieces if piece.pivot is None))
    if way.is_numeric or atoms.has(*parameters.wrt, *way.observation.standards):
        return None
    places = vectorised(atoms, way.observation.parameters, way.observation.context)(
        parameters.values, rows.context
    )
    return (
        None if any(is_on(rows.observed, each).any() for each in places) else _of_scheme(way, parameters.wrt)
    )


@lru_cache(maxsize=256)
def _of_scheme(scheme: Scheme, wrt: tuple[sp.Symbol, ...]) -> RowFormula | None:
    summands = tuple(_scheme_summands(scheme, wrt))
    return RowFormula(scheme.observation, (OBSERVED,), summands, -np.inf, wrt) if summands else None


def _scheme_summands(scheme: Scheme, wrt: tuple[sp.Symbol, ...]) -> Iterator[Summand]:
    for piece in scheme.pieces:
        if (pivot := piece.pivot) is None:
            continue
        for root in piece.roots or ():
            at_root = {pivot.standard: root.value}
            guards = [*root.guards, *(each.at(at_root) for each in piece.conditions)]
            log_density = replaced(piece.log_density(), at_root)
            yield Summand(
                where(guards, log_density, sp.Float(LOG_ZERO)),
                tuple(replaced(piece.score(each), at_root) for each in wrt)
                if piece.sampled
                else gradient(log_density, wrt),
                tuple(piece.sampled),
                pivot,
                (piece.output.xreplace({pivot.standard: LEVEL}) - OBSERVED,),
                tuple(each.edge if each in root.guards else each.surface for each in guards),
                sp.Tuple(log_density, *(each.surface for each in guards[len(root.guards) :])),
            )


@lru_cache(maxsize=256)
def _of_slicing(
    slicing: Slicing, are_whole: bool, open_ends: tuple[sp.Symbol, ...], wrt: tuple[sp.Symbol, ...]
) -> RowFormula | None:
    if (log_terms := Chances(slicing, are_whole, False).log_terms) is None:
        return None
    known = {end: _OPEN_END * (1 if end == HIGH else -1) for end in open_ends}  # which leaves less to derive
    values = [each.output for each in slicing.slices if each.pivot is None and each.output.is_number]
    if are_whole and not slicing.sampled and len(set(map(float, values))) == len(slicing.slices):
        return _of_fixed_values(slicing, wrt)
    slack, summands = Select(HIGH - LOW, 0, ATOM_ROUNDING * Magnitude(LOW)), []
    for own, log_term in zip(slicing.slices, log_terms, strict=True):
        sampled = tuple(each for each in slicing.sampled if each.standard in own.symbols)
        pivot = None if own.is_count else own.pivot
        gaps = tuple(
            own.output.xreplace({CUT: LEVEL}) - end
            for end in (LOW, HIGH)
            if not (own.is_count or end in known)
        )
        if own.pivot is None:  # as `Observed.loosened`
            log_term = log_term.xreplace({LOW: LOW - slack, HIGH: HIGH + slack})
        else:
            log_term = replaced(log_term, known)
        scores = gradient(log_term + shape_log_density(sampled), wrt)
        nodes = sp.Tuple(
            own.log_weight, own.output, *(own.pivot.law.arguments if own.pivot and own.is_count else ())
        )
        crossings, surfaces = (gaps, ()) if pivot else ((), gaps)
        summands.append(Summand(log_term, scores, sampled, pivot, crossings, surfaces, nodes))
    has_cdf = any(each.pivot for each in summands)
    return RowFormula(
        slicing.observation, (LOW, HIGH), tuple(summands), _LEAST_CHANCE if has_cdf else -np.inf, wrt
    )


def _of_fixed_values(slicing: Slicing, wrt: tuple[sp.Symbol, ...]) -> RowFormula:
    """A row can equal only one of them, so nothing needs adding."""
    misses = [Magnitude(LOW - own.output) - ATOM_ROUNDING * abs(own.output) for own in slicing.slices]
    log_term = slicing.slices[0].log_weight
    for miss, own in list(zip(misses, slicing.slices, strict=True))[1:]:
        log_term = _either(miss, log_term, own.log_weight)
    summand = Summand(Select(reduce(Smaller, misses), LOG_ZERO, log_term), gradient(log_term, wrt), ())
    return RowFormula(slicing.observation, (LOW, HIGH), (summand,), -np.inf, wrt)


def _either(surface: sp.Expr, above: sp.Expr, below: sp.Expr) -> sp.Expr:
    """A choice, made inside all that both sides share: f(x) or f(−x) becomes one call of f."""
    if above == -below:
        return Select(surface, 1, -1) * above
    if above.func is below.func and len(above.args) == len(below.args):
        differing = [k for k, own in enumerate(above.args) if own != below.args[k]]
        if len(differing) == 1:
            (k,) = differing
            return above.func(
                *above.args[:k], _either(surface, above.args[k], below.args[k]), *above.args[k + 1 :]
            )
    return Select(surface, above, below)


def gradient(expr: sp.Expr, wrt: Sequence[sp.Symbol]) -> tuple[sp.Expr, ...]:
    """By the chain rule through each sum of parameters, so that a regression's scores share their work."""
    sums = [
        node
        for node in nodes_of(expr, sp.Add)
        if len(node.free_symbols & set(wrt)) > 1 and all(_is_linear(term, wrt) for term in node.args)
    ]
    names = {node: symbol(f"[sum {k}]") for k, node in enumerate(sums)}
    outer, back = replaced(expr, names), {name: node for node, name in names.items()}
    slopes = {node: replaced(outer.diff(name), back) for node, name in names.items()}
    return tuple(
        replaced(outer.diff(each), back)
        + sp.Add(*(slope * node.diff(each) for node, slope in slopes.items()))
        for each in wrt
    )


def _is_linear(term: sp.Expr, wrt: Sequence[sp.Symbol]) -> bool:
    moving = [factor for factor in sp.Mul.make_args(term) if factor.has(*wrt)]
    return len(moving) < 2 and all(factor.is_Symbol for factor in moving)
