"""A prior in coordinates that have no bounds, and a reference law that can be drawn from."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Bools, Floats, Ints, stacked
from glrsim.compile.codegen import vectorised
from glrsim.distributions.standard import NORMAL, STUDENT, Standard
from glrsim.distributions.truncation import at_normal_score, truncated
from glrsim.inference.posterior.prior import Prior, Unknown
from glrsim.numerics.points import shifted_nets
from glrsim.streams import Stream
from glrsim.symbolic.nodes import replaced, symbol, symbols_in
from glrsim.symbolic.special import NormalCdf, Sigmoid, Softplus
from glrsim.symbolic.switches import Larger, Smaller

_FLAT_STRETCH = 2  # of a normal score, under sinh: a flat coordinate is sought over some decades
_LOG_SPREAD = 3  # of a flat coordinate that is a logarithm


def _limits(unknown: Unknown) -> tuple[sp.Expr | None, sp.Expr | None]:
    """Of its bounds and its law's support, the tighter."""
    support = unknown.law.support if unknown.law else (-sp.oo, sp.oo)
    low, high = (
        reduce(pick, ends)
        if (ends := [x for x in given if x is not None and not x.has(sp.oo, -sp.oo)])
        else None
        for pick, given in ((Larger, (unknown.low, support[0])), (Smaller, (unknown.high, support[1])))
    )
    return low, high


def _unbounded(x: sp.Symbol, z: sp.Symbol, low: sp.Expr | None, high: sp.Expr | None) -> tuple[sp.Expr, ...]:
    """The value at z, the log of its slope, and the z of the value x."""
    if low is not None and high is not None:
        slope = sp.log(high - low) - Softplus(z) - Softplus(-z)
        return low + (high - low) * Sigmoid(z), slope, sp.log(x - low) - sp.log(high - x)
    if low is not None:
        return low + sp.exp(z), z, sp.log(x - low)
    return (z, sp.S.Zero, x) if high is None else (high - sp.exp(z), z, sp.log(high - x))


def _is_uncut(unknown: Unknown, standard: Standard) -> bool:
    law = unknown.law
    if not law or law.standard is not standard or any(law.family.cut_off):
        return False
    return truncated(law, unknown.low, unknown.high) is law


def funnel_scale(unknown: Unknown) -> sp.Expr | None:
    """Of a normal or lognormal law, if that is itself unknown, which can make a funnel (Neal 2003)."""
    if not (unknown.law and _is_uncut(unknown, NORMAL)):
        return None
    scale = sp.Mul(*unknown.law.positive.values())
    return scale if scale.free_symbols else None


def has_heavy_tails(unknown: Unknown) -> bool:
    return _is_uncut(unknown, STUDENT)


class Coordinates:
    """Points are (count, unknowns). Those at the `recast` places have a standard score as their coordinate
    if they are in a funnel, and else the inverse hyperbolic sine of one, which draws heavy tails in.

    The reference law draws each unknown from its own law, cut to its limits, or widely if it has none.
    """

    def __init__(self, prior: Prior, recast: frozenset[int]) -> None:
        self.prior, self.size = prior, len(prior.unknowns)
        self.z = [symbol(f"[z {k}]") for k in range(self.size)]
        self.is_flat: Bools = np.array([each.is_improper for each in prior.unknowns])
        self.is_plain: Bools = np.zeros(self.size, bool)
        self.at_z, self.at_score = dict[sp.Symbol, sp.Expr](), dict[sp.Symbol, sp.Expr]()
        self.terms, self.log_masses, self.inverses = list[sp.Expr](), list[sp.Expr](), list[sp.Expr]()
        self.drawn = list[sp.Expr]()
        for k, unknown in enumerate(prior.unknowns):
            self._add(k, unknown, k in recast)
        self.values = self._in_z(prior.values)
        self._forward = vectorised([sp.Add(*self.terms), *self.values, *self._in_z(prior.margins)], self.z)

    def _add(self, k: int, unknown: Unknown, is_recast: bool) -> None:
        x, z, law, (low, high) = unknown.symbol, self.z[k], unknown.law, _limits(unknown)
        value, log_slope, inverse = _unbounded(x, z, low, high)
        if law and is_recast and has_heavy_tails(unknown):
            _, loc, scale = law.arguments
            value, inverse = loc + scale * sp.sinh(z), sp.asinh((x - loc) / scale)
            log_slope, is_recast = sp.log(scale) + z + Softplus(-2 * z) - sp.log(2), False
        self.is_plain[k], drawn, log_mass = value == z, value, sp.S.Zero
        if law and is_recast:
            assert law.family.inverse
            drawn = value = law.transform(z)
            inverse, term = law.family.inverse(x, *law.arguments), NORMAL.log_density(z)
        elif law:
            cut, term = truncated(law, unknown.low, unknown.high), law.log_density(x) + log_slope
            drawn, log_mass = at_normal_score(cut, z), law.log_density(x) - cut.log_density(x)
        else:
            term = log_slope
            if low is not None and high is not None:
                drawn, log_mass = low + (high - low) * NormalCdf(z), sp.log(high - low)
        self.at_z[x], self.at_score[x] = replaced(value, self.at_z), replaced(drawn, self.at_score)
        self.terms += self._in_z([term])
        self.log_masses += self._in_z([log_mass])
        self.inverses.append(inverse)
        self.drawn.append(z if is_recast or self.is_flat[k] else replaced(inverse, self.at_score))

    def _in_z(self, exprs: Iterable[sp.Expr]) -> list[sp.Expr]:
        return [replaced(each, self.at_z) for each in exprs]

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The free parameters (count, P), and the prior's log density, which is −∞ outside its bounds."""
        table, width = stacked(self._forward(points.T), len(points)), len(self.values)
        is_valid = np.isfinite(table[: 1 + width]).all(0) & (table[1 + width :] >= 0).all(0)
        return np.ascontiguousarray(table[1 : 1 + width].T), np.where(is_valid, table[0], -np.inf)

    @cached_property
    def _derivatives(self) -> tuple[Callable[..., list[Any]], Ints]:
        place, slopes = {z: k for k, z in enumerate(self.z)}, dict.fromkeys(self.z, sp.S.Zero)
        for term in self.terms:
            slopes |= {z: slopes[z] + term.diff(z) for z in symbols_in(term)}
        pairs = sorted((j, place[z]) for j, value in enumerate(self.values) for z in symbols_in(value))
        entries = [self.values[j].diff(self.z[k]) for j, k in pairs]
        return vectorised([*slopes.values(), *entries], self.z), np.transpose(pairs)

    def slopes(self, points: Floats) -> tuple[Floats, Floats]:
        """Of the prior's log density (count, unknowns), and of the parameters (count, P, unknowns)."""
        evaluate, (parameters, unknowns) = self._derivatives
        table, jacobian = (
            stacked(evaluate(points.T), len(points)),
            np.zeros((len(points), len(self.values), self.size)),
        )
        jacobian[:, parameters, unknowns] = table[self.size :].T
        return table[: self.size].T, jacobian

    def point_at(self, parameters: Mapping[sp.Symbol, float]) -> Floats:
        """NaN for an unknown that is outside its limits, or is not among these."""
        known = [each.symbol for each in self.prior.unknowns]
        return np.array(vectorised(self.inverses, known)([parameters.get(x, np.nan) for x in known]), float)

    def at_scores(self, scores: Floats) -> Floats:
        """The reference law's points, from normal scores. A flat unknown's entry is its coordinate."""
        return stacked(vectorised(self.drawn, self.z)(scores.T), len(scores)).T

    def log_mass(self, points: Floats) -> Floats:
        """The share of each law that its limits keep, by which the prior exceeds the reference."""
        return stacked(vectorised([sp.Add(*self.log_masses)], self.z)(points.T), len(points))[0]

    def log_flat(self, points: Floats) -> Floats:
        """What the improper unknowns add to the prior's log density."""
        return points[:, self.is_flat & ~self.is_plain].sum(1)


@lru_cache(maxsize=16)
def coordinates_of(prior: Prior, recast: frozenset[int] = frozenset()) -> Coordinates:
    return Coordinates(prior, recast)


class Reference:
    """The law that a search for the posterior starts from. Flat unknowns lie about the `start`."""

    def __init__(self, space: Coordinates, start: Mapping[sp.Symbol, float]) -> None:
        self.space, self.start = space, space.point_at(start)
        self.centre = np.nan_to_num(self.start, posinf=0, neginf=0)[space.is_flat]
        self.is_plain = space.is_plain[space.is_flat]
        self.scale = np.where(self.is_plain, np.maximum(np.abs(self.centre), 1), _LOG_SPREAD)

    def at_scores(self, scores: Floats) -> Floats:
        scores, own = scores.copy(), scores[:, self.space.is_flat]
        stretched = np.where(self.is_plain, np.sinh(_FLAT_STRETCH * own), own)
        scores[:, self.space.is_flat] = self.centre + self.scale * stretched
        return self.space.at_scores(scores)

    def draws(self, count: int, stream: Stream) -> Floats:
        return self.at_scores(special.ndtri(shifted_nets(self.space.size, count, 1, stream)))

    def log_density(self, points: Floats) -> Floats:
        space, own = self.space, (points[:, self.space.is_flat] - self.centre) / self.scale
        scores = np.where(self.is_plain, np.arcsinh(own) / _FLAT_STRETCH, own)
        slopes = self.scale * np.where(self.is_plain, _FLAT_STRETCH * np.hypot(1, own), 1)
        of_flat = -(scores**2 / 2 + np.log(np.sqrt(2 * np.pi) * slopes)).sum(1)
        return np.nan_to_num(
            space(points)[1] - space.log_mass(points) - space.log_flat(points) + of_flat,
            nan=-np.inf,
            neginf=-np.inf,
        )

    @np.errstate(all="ignore")
    def weighted(self, count: int, stream: Stream) -> tuple[Floats, Floats]:
        """Parameters, with log weights under which they follow the prior. Their mean weight is its mass."""
        parameters, heights = self.space(points := self.draws(count, stream))
        return parameters, np.where(heights > -np.inf, self.space.log_mass(points), -np.inf)
