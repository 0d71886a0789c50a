"""The pieces into which jumps cut the decisions' range, as a price break or a fixed cost does.

No slope shows a jump, so each piece is searched on its own. A jump in one decision gives the piece an end,
which acts as a bound. One in several, such as a discount on their sum, gives it a fence: a constraint.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats
from glrsim.compile.codegen import vectorised
from glrsim.models.chain.space import with_slopes
from glrsim.numerics.box import Box
from glrsim.symbolic.enclosures import Enclosure, enclosures
from glrsim.symbolic.grids import TooManyCellsError, crossings, curved_parts, resolved
from glrsim.symbolic.nodes import nodes_of, symbol
from glrsim.symbolic.switches import Floor, Step, Switch

_MOST_PIECES = 4096  # along one decision or surface
_SCAN_POINTS, _HALVINGS = 64, 8  # evenly spaced, and then ever nearer to the lower bound
_MARGIN = 1e-11  # of the decisions' scales: so far inside a fence, rounding cannot change the side
_PROJECTIONS = 50


@dataclass(frozen=True)
class Fence:
    """`surface` is below 0 on the piece, or else 0 if `is_closed`."""

    surface: sp.Expr
    is_closed: bool


@dataclass(frozen=True, eq=False)
class Region:
    places: tuple[int, ...]  # along each divider
    low: Floats
    high: Floats
    fences: tuple[Fence, ...]
    decisions: tuple[sp.Symbol, ...]
    fixed: Mapping[sp.Symbol, float]

    def heights(self, x: Floats) -> tuple[Floats, Floats]:
        """The fences' surfaces, and their gradients."""
        exprs = [each for fence in self.fences for each in with_slopes(fence.surface, self.decisions)]
        found = vectorised(exprs, self.fixed, self.decisions)(np.array(list(self.fixed.values())), x)
        table = np.array(found, dtype=float).reshape(len(self.fences), 1 + len(x))
        return table[:, 0], table[:, 1:]

    def holds(self, x: Floats) -> bool:
        pairs = zip(self.fences, self.heights(x)[0], strict=True)
        return all(height <= 0 if fence.is_closed else height < 0 for fence, height in pairs)

    def fenced_in(self, x: Floats, scale: Floats) -> Floats:
        """A near point inside, by Newton's steps of least length. If the piece is empty, `holds` is false."""
        for _ in range(_PROJECTIONS if self.fences else 0):
            heights, normals = self.heights(x)
            margins = _MARGIN * abs(normals) @ scale
            if not (is_out := heights > -margins / 2).any() or not np.isfinite(normals).all():
                break
            normals, excess = normals[is_out] * scale, (heights + margins)[is_out]
            is_held = np.where(excess @ normals > 0, x <= self.low, x >= self.high)
            step = np.linalg.lstsq(normals * ~is_held, excess)[0] * scale
            if not step.any():
                break
            x = np.clip(x - step, self.low, self.high)
        return x


@dataclass(frozen=True)
class _Divider:
    """A decision or a surface, with its last value before each jump and its first value after it."""

    value: sp.Expr
    lasts: Floats
    firsts: Floats
    is_floor: bool = False  # which puts a surface's level in the upper piece

    def fences(self, place: int) -> Iterator[Fence]:
        if place:
            yield Fence(float(self.firsts[place - 1]) - self.value, self.is_floor)
        if place < len(self.lasts):
            yield Fence(self.value - float(self.lasts[place]), not self.is_floor)


class Partition:
    """`scans` has points along each decision: across its bounds, at its kinks, and within any narrow peak."""

    def __init__(
        self,
        exprs: Sequence[sp.Expr],
        parameters: Mapping[str, float],
        box: Box,
        is_whole: Bools,
        walls: tuple[Floats, Floats],
    ) -> None:
        self.decisions, self.walls, self.is_whole = tuple(map(symbol, box.names)), walls, is_whole
        self.fixed = {symbol(name): value for name, value in parameters.items() if name not in box.names}
        self.dividers, self.scans, self._pieces = (
            list[_Divider](),
            list[Floats](),
            dict[tuple[int, ...], Region](),
        )
        nodes = nodes_of(sp.Tuple(*exprs), Switch | Floor)
        for index, x in enumerate(self.decisions):
            own = [node for node in nodes if self._moving(node.surface) == {x}]
            parts = [part for part in curved_parts(tuple(exprs), x) if self._moving(part) == {x}]
            self._divide(index, own, box.start[index])
            self.scans.append(self._scan(index, own, parts, box))
        ranges = {**self.fixed, **dict(zip(self.decisions, map(Enclosure, *walls), strict=True))}
        for surface, is_floor in dict.fromkeys((x.surface, isinstance(x, Floor)) for x in nodes if x.jumps):
            if len(moving := self._moving(surface)) > 1 and moving <= set(self.decisions):
                levels, (span,) = np.zeros(1), enclosures([surface], ranges)
                if is_floor:
                    start = math.floor(self._value(surface, box.start))
                    levels = start + np.arange(-_MOST_PIECES / 2, _MOST_PIECES / 2)
                if len(levels := levels[span.holds(levels)]):
                    self.dividers.append(_Divider(surface, levels, levels, is_floor))

    @property
    def counts(self) -> list[int]:
        """Of the pieces along each divider."""
        return [len(each.lasts) + 1 for each in self.dividers]

    def piece_at(self, x: Floats) -> Region:
        places = (
            np.searchsorted(each.lasts, self._value(each.value, x), "right" if each.is_floor else "left")
            for each in self.dividers
        )
        return self.piece(tuple(map(int, places)))

    def piece(self, places: tuple[int, ...]) -> Region:
        if places not in self._pieces:
            (low, high), fences = (each.copy() for each in self.walls), list[Fence]()
            for divider, place in zip(self.dividers, places, strict=True):
                if divider.value in self.decisions:
                    index = self.decisions.index(divider.value)
                    low[index] = np.append(low[index], divider.firsts)[place]
                    high[index] = np.append(divider.lasts, high[index])[place]
                else:
                    fences += divider.fences(place)
            self._pieces[places] = Region(places, low, high, tuple(fences), self.decisions, self.fixed)
        return self._pieces[places]

    def _moving(self, expr: sp.Expr) -> set[sp.Symbol]:
        """Decisions, and whatever is random."""
        return expr.free_symbols - self.fixed.keys()

    def _value(self, expr: sp.Expr, x: Floats) -> float:
        return float(
            vectorised([expr], self.fixed, self.decisions)(np.array(list(self.fixed.values())), x)[0]
        )

    def _divide(self, index: int, nodes: list[Switch | Floor], start: float) -> None:
        lasts, firsts = self._crossings(index, [node for node in nodes if node.jumps], start)
        if self.is_whole[index]:
            lasts = np.unique(np.floor(lasts))
            firsts = lasts + 1
        if len(lasts):
            self.dividers.append(_Divider(self.decisions[index], lasts, firsts))

    def _scan(self, index: int, nodes: list[Switch | Floor], parts: list[sp.Expr], box: Box) -> Floats:
        low, high = box.low[index], box.high[index]
        points = self._crossings(index, [node for node in nodes if not node.jumps], box.start[index]).ravel()
        if np.isfinite(high - low):
            grid = np.linspace(low, high, _SCAN_POINTS + 1)
            with suppress(TooManyCellsError):
                grid = resolved(parts, self.decisions[index], self.fixed, grid, _MOST_PIECES)
            near = low + (high - low) / _SCAN_POINTS / 2.0 ** np.arange(1, _HALVINGS)
            points = np.concatenate([points, grid, near])
        return np.unique(points.round() if self.is_whole[index] else points)

    def _crossings(self, index: int, nodes: list[Switch | Floor], start: float) -> Floats:
        """Where they are too many, as along a `floor` with no bound, only those around the start."""
        low, high = (end[index] for end in self.walls)
        nodes = [
            node if isinstance(node, Floor) else Step(node.surface) for node in nodes
        ]  # sides may be random
        while low < high:
            with suppress(TooManyCellsError):
                edges = np.unique([low, np.clip(0, low, high), high])
                return crossings(nodes, self.decisions[index], self.fixed, edges, _MOST_PIECES)
            low, high = start + (low - start) / 2, start + (high - start) / 2
        return np.empty((2, 0))
