"""Solves a step for the inputs that its row reveals.

On a branch where the output is g(y) for an input y, the row z fixes y = g⁻¹(z). The particle takes that
value instead of a draw, and the weight f(y) / |g'(y)|. Each branch and root is one case. Several outputs
are solved in turn, each for an input of its own, and their slopes multiply to the Jacobian.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import sympy as sp

from glrsim.conditioning.branches import Branch, Guard, split
from glrsim.conditioning.crossings import moves_with
from glrsim.conditioning.roots import Root, invert
from glrsim.distributions.families import FAMILIES
from glrsim.distributions.inputs import Input, inputs_behind, uniform_input
from glrsim.distributions.law import Law
from glrsim.distributions.standard import NORMAL
from glrsim.errors import NotApplicableError
from glrsim.likelihood.particle.records import CellSymbols, Recorded
from glrsim.models.process.observation import OBSERVED
from glrsim.symbolic.nodes import nodes_of, replaced, symbols_in
from glrsim.symbolic.printing import show
from glrsim.symbolic.switches import Floor, Magnitude, Step, Switch

_ROUNDING = 1e-12  # relative, between a value as it is written and as the model computes it
_WHOLE_LINE = Law(FAMILIES["normal"], (sp.S.Zero, sp.S.One))
_HALF_LINE = Law(FAMILIES["exponential"], (sp.S.One,))


@dataclass(frozen=True)
class Case:
    """One way in which a step can have produced its row, in terms of the inputs that are left to draw."""

    drawn: tuple[Input, ...]
    values: tuple[sp.Expr, ...]  # the outputs, and then whatever else is wanted of the step
    log_weight: sp.Expr = sp.S.Zero
    guards: tuple[Guard, ...] = ()  # the weight is zero unless all hold
    cliffs: tuple[sp.Expr, ...] = ()  # the guards' surfaces at which it jumps
    pivots: tuple[str, ...] = ()

    def at(self, values: Mapping[sp.Expr, sp.Expr]) -> "Case":
        change = partial(replaced, change=values)
        return replace(
            self,
            drawn=tuple(each.substituted(values) for each in self.drawn),
            values=tuple(map(change, self.values)),
            log_weight=change(self.log_weight),
            guards=tuple(each.at(values) for each in self.guards),
            cliffs=tuple(map(change, self.cliffs)),
        )

    def showing(self, output: sp.Expr, z: sp.Expr) -> "Case":
        """What holds the output gets the row itself, with no tangent. An input is left for `taking`."""
        return self if output.is_Symbol else self.at({output: z})

    def provided(self, *guards: Guard, cliffs: Sequence[sp.Expr] | None = None) -> "Case":
        cliffs = [each.surface for each in guards] if cliffs is None else cliffs
        return replace(self, guards=(*self.guards, *guards), cliffs=(*self.cliffs, *cliffs))

    def taking(self, name: str, value: sp.Expr, log_slope: sp.Expr = sp.S.Zero) -> "Case":
        """With an input solved for."""
        (pivot,) = (each for each in self.drawn if each.name == name)
        return replace(
            self,
            drawn=tuple(each for each in self.drawn if each != pivot),
            log_weight=self.log_weight + pivot.law.log_density(pivot.symbol) - log_slope,
            pivots=(*self.pivots, name),
        ).at({pivot.symbol: value})


@dataclass(frozen=True)
class _Solved:
    branch: Branch
    pivot: Input | None = None  # None for an atom
    roots: tuple[Root, ...] = ()


@dataclass(frozen=True)
class OutputSolver:
    """For one output. `hidden` values differ between particles, and `diffuse` ones have no lattice."""

    component: int
    prefer: str | None
    wrt: tuple[sp.Symbol, ...]
    hidden: frozenset[sp.Symbol]
    diffuse: frozenset[sp.Symbol]

    @property
    def cell(self) -> CellSymbols:
        return CellSymbols.of(self.component)

    def __call__(self, case: Case, kind: Recorded) -> Iterator[Case]:
        """Raises NotApplicableError if no particle can be made to hit the row."""
        output = case.values[self.component]
        if kind is Recorded.MISSING:
            yield case
        elif not any(moves_with(output, each) for each in self.diffuse):
            yield self._of_count(case, kind)
        else:
            yield from self._of_density(case, kind)

    def _of_count(self, case: Case, kind: Recorded) -> Case:
        output, z = case.values[self.component], self.cell.value
        if kind is Recorded.INTERVAL:
            return self._inside(case, output)
        self._refuse_moving(output)
        for pivot in self._pivots(case, output, lambda law: law.family.log_mass is not None):
            k, slope = pivot.symbol, output.diff(pivot.symbol)
            if slope.is_number and slope != 0 and not _switches_of(output, k):
                count = (z - output.xreplace({k: 0})) / slope
                edges = (Floor(k) - k, *_edges(pivot))
                guarded = case.provided(*(Guard(each, closed=True) for each in edges))
                return guarded.showing(output, z).taking(pivot.name, count)
        return case.provided(Guard(-_distance(z, output), closed=True))

    def _of_density(self, case: Case, kind: Recorded) -> Iterator[Case]:
        output, z = case.values[self.component], self.cell.value
        coins = {each.symbol: Step(each.symbol) for each in case.drawn if _is_coin(each.law)}
        smooth = [each.symbol for each in case.drawn if each.law.is_continuous]
        solved = list(split(Branch(replaced(output, coins)), partial(self._solve, case), smooth))
        atoms = [each.branch.expr for each in solved if each.pivot is None]
        dense = case
        if kind is Recorded.INTERVAL:
            u = uniform_input(f"within {self.component + 1}")
            z, log_slope = self.cell.inside(u.symbol)
            dense = replace(case, drawn=(u, *case.drawn), log_weight=case.log_weight + log_slope)
        else:
            for atom in atoms:
                self._refuse_moving(atom, self.hidden)
            dense = case.provided(*(Guard(_distance(z, atom)) for atom in atoms), cliffs=())
        dense = dense.showing(output, z)
        for each in solved:
            if each.pivot is not None:
                yield from (_at_root(dense, each, root, z) for root in each.roots)
            elif kind is Recorded.INTERVAL:
                yield self._inside(case.provided(*each.branch.guards), each.branch.expr)
            else:
                on_atom = Guard(-_distance(z, each.branch.expr), closed=True)
                yield case.provided(*each.branch.guards).provided(on_atom, cliffs=())

    def _solve(self, case: Case, branch: Branch) -> list[_Solved] | Switch:
        output = branch.expr
        if not any(moves_with(output, each.symbol) for each in case.drawn if each.law.is_continuous):
            return [_Solved(branch)]
        counts = {each.symbol: 0 for each in case.drawn if each.law.family.log_mass}
        obstacles = {
            each: _switches_of(output, each.symbol) or _may_vanish(output.diff(each.symbol))
            for each in self._pivots(case, output, lambda law: law.is_continuous)
        }
        for pivot in sorted(obstacles, key=lambda each: (each.name != self.prefer, len(obstacles[each]))):
            if found := obstacles[pivot]:
                if all(isinstance(node, Switch) for node in found):
                    return _switch_on(output, found[0].surface)
            elif output.diff(pivot.symbol).xreplace(counts) != 0 and (roots := _roots(output, pivot)):
                return [_Solved(branch, pivot, roots)]
        raise NotApplicableError(
            f"{show(output)} cannot be solved in closed form for any one of its inputs, so no particle can "
            "be made to hit a row. Add a noise term to the output.",
            ("model", "output"),
        )

    def _pivots(self, case: Case, output: sp.Expr, suits: Callable[[Law], bool]) -> list[Input]:
        """The output's inputs, but for those that another of them must be drawn after. Last first."""
        present = [each for each in case.drawn if output.has(each.symbol)]
        laws = sp.Tuple(*(x for each in present for x in each.law.arguments))
        earlier = inputs_behind(laws, in_order(case.drawn))
        return [
            each
            for each in reversed(present)
            if suits(each.law) and each not in earlier and not each.name.startswith("[")
        ]

    def _inside(self, case: Case, value: sp.Expr) -> Case:
        return case.provided(Guard(value - self.cell.low, True), Guard(self.cell.high - value, True))

    def _refuse_moving(self, atom: sp.Expr, movers: frozenset[sp.Symbol] = frozenset()) -> None:
        if symbols_in(atom) & movers or any(moves_with(atom, each) for each in self.wrt):
            raise NotApplicableError(
                f"the output equals {show(atom)} with positive probability, a value that no particle can be "
                "expected to hit. Add a noise term.",
                ("model", "output"),
            )


def in_order(inputs: Sequence[Input]) -> list[Input]:
    """Each after those that its law mentions. Solving for an input can change that order."""
    ordered: dict[Input, None] = {}

    def visit(each: Input) -> None:
        if each not in ordered:
            for other in inputs:
                if other != each and other.symbol in each.law.free_symbols:
                    visit(other)
            ordered[each] = None

    for each in inputs:
        visit(each)
    return list(ordered)


def _is_coin(law: Law) -> bool:
    return law.family.log_mass is not None and law.support == (0, 1)


def _switches_of(expr: sp.Expr, y: sp.Symbol) -> list[Switch | Floor]:
    return [node for node in nodes_of(expr, Switch | Floor) if node.has(y)]


def _may_vanish(slope: sp.Expr) -> list[Switch | Floor]:
    """The switches that may turn an input off."""
    return [x for x in nodes_of(slope, Switch | Floor) if isinstance(x, Floor) or 0 in x.parts(*x.args)[1:]]


def _switch_on(expr: sp.Expr, surface: sp.Expr) -> Switch:
    """A slope has a Select where the expression has a kink, on the same surface."""
    return next(node for node in nodes_of(expr, Switch) if node.surface in (surface, -surface))


def _distance(z: sp.Expr, atom: sp.Expr) -> sp.Expr:
    """Positive unless the two are equal but for rounding."""
    return Magnitude(z - atom) - _ROUNDING * Magnitude(z)


def _edges(pivot: Input) -> list[sp.Expr]:
    low, high = pivot.law.support
    return [pivot.symbol - low] * (low != -sp.oo) + [high - pivot.symbol] * (high != sp.oo)


def _roots(output: sp.Expr, pivot: Input) -> tuple[Root, ...] | None:
    """In the input's own value. A stand-in with a standard law is its own standard variable."""
    found = invert(output, Input(pivot.name, _WHOLE_LINE))
    if found is None and pivot.law.support[0] == 0:
        return invert(output, Input(pivot.name, _HALF_LINE))
    return found


def _at_root(case: Case, solved: _Solved, root: Root, z: sp.Expr) -> Case:
    assert solved.pivot
    law, y = solved.pivot.law, solved.pivot.symbol
    guards = [replace(each, fades=each.fades and law.standard is NORMAL) for each in root.guards]
    fades = law.family.fades and not any(law.family.cut_off)
    guards += [Guard(edge.xreplace({y: root.value}), not fades, fades) for edge in _edges(solved.pivot)]
    case = case.provided(*guards, cliffs=[each.edge for each in guards if not each.fades])
    log_slope = sp.expand_log(sp.log(solved.branch.expr.diff(y) ** 2)) / 2
    case = case.provided(*solved.branch.guards).taking(solved.pivot.name, root.value, log_slope)
    return case.at({OBSERVED: z})
