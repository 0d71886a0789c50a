"""Where a filter's random numbers come from.

Drawing a number costs more than all the rest of a particle's step. So each input has one shuffled
pool, and each step reads a window of it at a fresh random place.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats, Ints
from glrsim.compile.codegen import vectorised
from glrsim.distributions.inputs import Input, shape_log_density, shape_values
from glrsim.numerics.points import systematic
from glrsim.streams import Stream
from glrsim.symbolic.nodes import nodes_of, replaced

LANES = 128  # particles are stored in blocks of this many
_POOL_SIZES = (2**14, 2**21)
_NODES = np.linspace(-7.5, 7.5, 3001)  # normal scores at which a slow quantile function is tabulated
_WIDE_SD, _WIDE_REACH = 3.0, 5.5  # the wider law, in normal scores
_WIDE_MASS = 2 * special.ndtr(_WIDE_REACH / _WIDE_SD) - 1
_COPIES = 8  # of a batch in its pool, so that rounding the weights to counts adds little


class Tables:
    """Takes from `exprs` each largest costly part that holds one of the `standards` and only parameters."""

    def __init__(
        self, exprs: Sequence[sp.Expr], standards: Sequence[sp.Symbol], parameters: Sequence[sp.Symbol]
    ) -> None:
        whole, fixed = sp.Tuple(*exprs), set(parameters)
        varying: dict[sp.Basic, frozenset[sp.Basic]] = {}
        costly, candidates = set[sp.Basic](), dict[sp.Expr, sp.Symbol]()
        for node in nodes_of(whole, sp.Basic):
            own = frozenset([node] * (node.is_Symbol and node not in fixed))
            varying[node] = own.union(*(varying[part] for part in node.args))
            if len(varying[node]) == 1 and (_is_costly(node) or costly.intersection(node.args)):
                costly.add(node)
                if isinstance(node, sp.Expr) and varying[node].issubset(standards):
                    candidates[node] = sp.Symbol(f"[table{len(candidates)}]", real=True)
        self.exprs = list(replaced(whole, candidates))
        left = set(nodes_of(sp.Tuple(*self.exprs), sp.Symbol))
        parts = [node for node, name in candidates.items() if name in left]
        self.symbols = [candidates[node] for node in parts]
        self.owners = [standards.index(*varying[node]) for node in parts]  # each one's pool
        self.evaluate = vectorised(parts, parameters, standards)

    def __call__(self, values: Floats, pools: Sequence[Floats]) -> list[Floats]:
        return self.evaluate(values, pools)


def _is_costly(node: sp.Basic) -> bool:
    """Dearer than reading one more number from memory."""
    return not (node.is_Atom or node.is_Add or node.is_Mul or (node.is_Pow and node.exp == 2))


class Source(Protocol):
    log_ratios: list[Floats]  # importance weights that go with the first pools; the rest need none

    def pools(self, values: Floats) -> list[Floats]:
        """For each input, values of its standard variable for these parameter values."""


class Stratified:
    """One draw from each of many slices of equal probability, which leaves a pool almost no error.

    A long series holds moves that are rarer than one in the particle count. So a tenth of each of the
    first `widened` pools comes from a wider law, and importance weights of at most 1.12 make up for it.
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        parameters: Sequence[sp.Symbol],
        particles: int,
        stream: Stream,
        widened: int = 0,
    ) -> None:
        self.inputs, self.parameters = inputs, parameters
        size = int(np.clip(2 * particles, *_POOL_SIZES))
        self.scores = [
            _normal_scores(size, size // 10 * (index < widened), stream.child(each.name).generator())
            for index, each in enumerate(inputs)
        ]
        self.log_ratios = [_log_ratio(scores, size // 10 / size) for scores in self.scores[:widened]]
        self.kept: dict[int, tuple[tuple[float, ...], Floats]] = {}

    def pools(self, values: Floats) -> list[Floats]:
        for index, shape in enumerate(shape_values(self.inputs, self.parameters, values)):
            if index not in self.kept or self.kept[index][0] != shape:
                law, scores = self.inputs[index].law.standard, self.scores[index]
                if shape and law.is_continuous:
                    self.kept[index] = shape, _interpolated(law.at_score(_NODES, *shape), scores)
                else:
                    self.kept[index] = shape, law.at_score(scores, *shape)
        return [self.kept[index][1] for index in range(len(self.inputs))]


def _normal_scores(size: int, wide: int, generator: np.random.Generator) -> Floats:
    def shares(count: int) -> Floats:
        return (np.arange(count) + generator.random(count)) / max(count, 1)

    plain = special.ndtri(np.clip(shares(size - wide), 1e-13, 1 - 1e-13))
    spread = _WIDE_SD * special.ndtri(0.5 + (shares(wide) - 0.5) * _WIDE_MASS)
    return generator.permutation(np.concatenate([plain, spread]))


def _log_ratio(scores: Floats, wide_share: float) -> Floats:
    """Of the standard normal density to the mixture's."""
    wide_to_plain = np.exp(scores**2 / 2 * (1 - _WIDE_SD**-2)) / (_WIDE_SD * _WIDE_MASS)
    return -np.log(1 - wide_share + wide_share * wide_to_plain * (np.abs(scores) <= _WIDE_REACH))


def _interpolated(table: Floats, scores: Floats) -> Floats:
    place = (scores - _NODES[0]) / (_NODES[1] - _NODES[0])
    below = place.astype(int)
    return table[below] + (place - below) * np.diff(table)[below]


class ReusedBatch:
    """One batch of inputs for all parameter values, by change of measure (Peng et al. 2020, equation 16).

    A batch drawn at θ̄ is resampled with the weights R = q(y; θ) / q(y; θ̄). It is drawn again when its
    effective size, (Σ R)² / Σ R², falls below `threshold` times its size. An input whose law depends on
    anything random, has atoms or has a moving support is reused through its standard variable instead.
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        parameters: Sequence[sp.Symbol],
        size: int,
        threshold: float,
        stream: Stream,
    ) -> None:
        self.inputs, self.parameters = inputs, parameters
        self.size, self.threshold, self.stream = size, threshold, stream
        self.batches = 0
        self.log_ratios: list[Floats] = []  # resampling has used them up
        self.draws: list[Floats] = []
        self.log_densities: list[Floats] = []
        self.laws = [self._law(each) for each in inputs]

    def _law(self, each: Input) -> tuple[sp.Symbol, sp.Expr, sp.Expr, sp.Expr]:
        """(y, what is kept of the standard variable y, the standard variable of a kept y, log q(y))."""
        y, law = sp.Symbol("[y]", real=True), each.law
        inverse, is_fixed = law.family.inverse, not sp.Tuple(*law.support).free_symbols
        if inverse and is_fixed and law.free_symbols <= set(self.parameters):
            return y, law.transform(y), inverse(y, *law.arguments), law.log_density(y)
        return y, y, y, shape_log_density([each]).xreplace({each.standard: y})

    def _evaluate(self, part: int, values: Floats, at: Sequence[Floats]) -> list[Floats]:
        return [
            vectorised([law[part]], self.parameters, law[:1])(values, [y])[0] + np.zeros(self.size)
            for law, y in zip(self.laws, at, strict=True)
        ]

    def _draw(self, values: Floats) -> None:
        self.batches += 1
        shapes = shape_values(self.inputs, self.parameters, values)
        standards = [
            each.law.standard.draw(self.stream.child(self.batches, each.name).generator(), self.size, *shape)
            for each, shape in zip(self.inputs, shapes, strict=True)
        ]
        self.draws = self._evaluate(1, values, standards)
        self.log_densities = self._evaluate(3, values, self.draws)

    def _changes_of_measure(self, values: Floats) -> Floats:
        return np.reshape(
            np.subtract(self._evaluate(3, values, self.draws), self.log_densities), (-1, self.size)
        )

    def effective_size(self, values: Floats) -> float:
        return float(1 / np.square(special.softmax(self._changes_of_measure(values).sum(0))).sum())

    def pools(self, values: Floats) -> list[Floats]:
        if not self.batches or not self.effective_size(values) >= self.threshold * self.size * (1 - 1e-9):
            self._draw(values)
        generator = self.stream.child("resampling").generator()
        size = max(min(_COPIES * self.size, _POOL_SIZES[1]), self.size, _POOL_SIZES[0])
        return [
            standard[generator.permutation(systematic(special.softmax(ratio), size, generator.random()))]
            for standard, ratio in zip(
                self._evaluate(2, values, self.draws), self._changes_of_measure(values), strict=True
            )
        ]


@dataclass(frozen=True)
class Noise:
    """All the random numbers of one pass. Step t reads `pools[i]` from `offsets[t, i]` on."""

    pools: Floats  # (inputs + tables, size + LANES)
    log_ratios: Floats  # like `pools`, for the move's inputs
    offsets: Ints  # (T, inputs)
    shifts: Floats  # (T,), of the resampling
    stream: Stream  # for the start

    def window(self, at: int, count: int) -> tuple[list[Floats], list[Floats]]:
        """Draws of each input, and their importance weights."""
        places = (self.offsets[at, :, None] + np.arange(count)) % (self.pools.shape[1] - LANES)
        draws, log_ratios = (list(map(np.take, table, places)) for table in (self.pools, self.log_ratios))
        return draws, log_ratios


class Windows:
    """A source's pools, each continued from its beginning so that a block may start anywhere."""

    def __init__(self, source: Source, values: Floats, tables: Tables | None = None) -> None:
        pools = source.pools(values)
        self.inputs, self.size = len(pools), len(pools[0]) if pools else 1
        pools = [*pools, *(tables(values, pools) if tables else ())]
        self.pools = np.empty((len(pools), self.size + LANES))
        self.log_ratios = np.zeros((self.inputs, self.size + LANES))
        for table, rows in ((self.pools, pools), (self.log_ratios, source.log_ratios)):
            for line, row in zip(table, rows, strict=False):
                for start in range(0, len(line), self.size):
                    line[start : start + self.size] = row[: len(line) - start]

    def noise(self, steps: int, stream: Stream) -> Noise:
        generator = stream.generator()
        shifts, offsets = (
            generator.random(steps),
            generator.integers(self.size, size=(self.inputs, steps)),
        )
        return Noise(self.pools, self.log_ratios, offsets.T.copy(), shifts, stream.child("start"))
