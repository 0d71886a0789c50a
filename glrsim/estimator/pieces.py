"""Plans the conditional estimator: splits the output into smooth branches and gives each a pivot.

On a branch g, the density of the output at z, given the other inputs, is

    sum over the roots x* of g = z of   1{the branch applies} f(x*) / |dg/dx (x*)|.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from glrsim.errors import NotApplicableError
from glrsim.estimator.inversion import Guard, Root, invert
from glrsim.model.definition import OBSERVED, Input, Observation
from glrsim.model.switches import Switch, switches, take_side

MIX = "mix"
MAX_BRANCHES = 64


@dataclass(frozen=True)
class Piece:
    """One branch and its pivot. Without a pivot the branch is constant: an atom of the output."""

    output: sp.Expr
    conditions: tuple[Guard, ...]
    pivot: Input | None = None
    roots: tuple[Root, ...] | None = ()  # None: to be found numerically
    rivals: tuple[Input, ...] = ()  # other pivots that share this branch

    @property
    def symbols(self) -> set[sp.Symbol]:
        """All that the piece depends on, once its pivot is solved for."""
        found = self.output.free_symbols.union(*(each.surface.free_symbols for each in self.conditions))
        return found - {self.pivot.standard} if self.pivot else found

    def log_density(self) -> sp.Expr:
        """At a root. Rivals share the branch by the power heuristic, which favours the smoothest."""
        if self.pivot is None:
            return sp.S.Zero
        own = self._log_height(self.pivot)
        ratios = [sp.exp(2 * (own - self._log_height(rival))) for rival in self.rivals]
        return own - sp.log(1 + sp.Add(*ratios))

    def _log_height(self, pivot: Input) -> sp.Expr:
        return pivot.law.standard_log_density(pivot.standard) - _log_abs(self.output.diff(pivot.standard))

    def score(self, wrt: sp.Symbol) -> sp.Expr:
        """The derivative of `log_density` along the root, which moves by -(dg/d wrt) / (dg/dx)."""
        if self.pivot is None:
            return sp.S.Zero
        x, log_density = self.pivot.standard, self.log_density()
        return log_density.diff(wrt) - log_density.diff(x) * self.output.diff(wrt) / self.output.diff(x)


def _log_abs(expr: sp.Expr) -> sp.Expr:
    if expr.is_Mul:
        return sp.Add(*map(_log_abs, expr.args))
    if expr.func is sp.exp:
        return expr.args[0]
    if expr.is_Pow:
        return expr.exp * _log_abs(expr.base)
    return sp.log(abs(expr)) if expr.is_number else sp.log(expr**2) / 2


@dataclass(frozen=True)
class Scheme:
    """Pieces whose densities add up to the output's."""

    observation: Observation
    pieces: tuple[Piece, ...]

    @property
    def sampled(self) -> tuple[Input, ...]:
        """The inputs that are left to integrate over."""
        used = set().union(*(piece.symbols for piece in self.pieces))
        return tuple(each for each in self.observation.inputs if each.standard in used)

    @property
    def pivots(self) -> list[str]:
        return list(dict.fromkeys(piece.pivot.name for piece in self.pieces if piece.pivot))

    @property
    def is_numeric(self) -> bool:
        return any(piece.roots is None for piece in self.pieces)

    def is_rough_in(self, wrt: sp.Symbol) -> bool:
        """Whether moving `wrt` can move a jump of the integrand across the samples.

        Differentiating sample by sample would then lose a term. A doubt counts as a yes.
        """
        if any(shape.has(wrt) for each in self.sampled for shape in each.law.shape):
            return True
        return any(self._piece_is_rough(piece, wrt) for piece in self.pieces)

    def _piece_is_rough(self, piece: Piece, wrt: sp.Symbol) -> bool:
        random = {each.standard for each in self.sampled} & piece.symbols
        if wrt not in piece.symbols:
            return False
        if piece.rivals or (piece.roots is None and random):
            return True
        surfaces = [each.surface for each in piece.conditions]
        if piece.pivot and any(surface.has(piece.pivot.standard) for surface in surfaces):
            return True  # a jump or a kink in the density itself
        surfaces += [node.surface for node in switches(piece.output, random) if node.jumps]
        guards = [guard for root in piece.roots or () for guard in root.guards if not guard.fades]
        surfaces += [_sign_part(guard.surface) for guard in guards]
        return any(surface.has(wrt) and surface.free_symbols & random for surface in surfaces)


def _sign_part(surface: sp.Expr) -> sp.Expr:
    """Without the scale factors and powers, which cannot move the surface's zero."""
    if surface.is_Mul:
        return sp.Mul(*(_sign_part(factor) for factor in surface.args if factor.has(OBSERVED)))
    return _sign_part(surface.base) if surface.is_Pow else surface


@lru_cache(maxsize=64)
def make_scheme(observation: Observation, pivot: str) -> Scheme:
    """Solve for the named input wherever the output depends on it, or for all inputs if MIX."""
    pieces = []
    for piece in _split(observation.standard_output, (), observation.inputs, pivot):
        pieces.append(piece)
        if len(pieces) > MAX_BRANCHES:
            raise NotApplicableError(
                f"the output splits into over {MAX_BRANCHES} branches before it can be solved for an input. "
                "Simplify its min, max and comparisons, or add a noise term."
            )
    if not pieces:
        raise NotApplicableError("the output has no density.")
    return Scheme(observation, tuple(pieces))


def candidate_schemes(observation: Observation) -> list[Scheme]:
    """The distinct ways to condition, with those in closed form if there are any."""
    schemes, refusals = [], []
    for pivot in (*(each.name for each in observation.inputs), MIX):
        try:
            schemes.append(make_scheme(observation, pivot))
        except NotApplicableError as refusal:
            refusals.append(refusal)
    if not schemes:
        raise refusals[0]
    distinct = list(dict.fromkeys(schemes))
    exact = [scheme for scheme in distinct if not scheme.sampled]
    return exact[:1] or [scheme for scheme in distinct if not scheme.is_numeric] or distinct


def _split(
    output: sp.Expr, conditions: tuple[Guard, ...], inputs: Sequence[Input], prefer: str
) -> Iterator[Piece]:
    present = [each for each in inputs if output.has(each.standard)]
    if not present:
        yield Piece(output, conditions)
        return
    standards = [each.standard for each in present]
    obstacles = {each: _obstacles(output, each, standards) for each in present}
    wanted = [each for each in present if each.name == prefer] or present
    if pivots := [each for each in wanted if not obstacles[each]]:
        solved = {each: invert(output, each) for each in pivots}
        closed = [each for each in pivots if solved[each] is not None]
        chosen = (closed if len(closed) > 1 else pivots) if prefer == MIX else (closed or pivots)[:1]
        for pivot in chosen:
            rivals = tuple(each for each in chosen if each != pivot)
            yield Piece(output, conditions, pivot, solved[pivot], rivals)
        return
    splittable = [
        obstacles[each] for each in wanted if all(isinstance(node, Switch) for node in obstacles[each])
    ]
    if not splittable:
        raise NotApplicableError(
            "the output depends on its inputs only through floor, ceil or %, so it has no density. "
            "Model the value before rounding, or add a noise term."
        )
    # A surface that holds another switch can be zero on a whole region, so the inner one goes first.
    node = min(splittable, key=len)[0]
    surface = next((inner for inner in switches(node, standards) if isinstance(inner, Switch)), node).surface
    for positive in (True, False):
        side = Guard(surface) if positive else Guard(-surface, closed=True)
        yield from _split(take_side(output, surface, positive), (*conditions, side), inputs, prefer)


def _obstacles(output: sp.Expr, pivot: Input, standards: list[sp.Symbol]) -> list[sp.Expr]:
    """Switches that the pivot moves, or that could switch the pivot off."""
    x = pivot.standard
    if own := switches(output, [x]):
        return own
    in_slope = {node.surface for node in switches(output.diff(x), standards)}
    return [
        node for node in switches(output, standards) if node.surface in in_slope or -node.surface in in_slope
    ]
