"""The compiled loop of the forward algorithm. It reads tables alone, so one compilation serves every model.

The last axis of a law, a matrix or a table of chances holds a value and then its slopes in the parameters.
"""

import math

import numpy as np

from glrsim.arrays import Bools, Floats, Ints
from glrsim.compile.kernels import kernel
from glrsim.likelihood.chain.transitions import INITIAL

_NEGLIGIBLE = 1e-13  # a term's share of its series; all later ones together are smaller
_LONGEST_SERIES = 100.0  # expected jumps; exp(−mean) must stay far from underflow


@kernel
def _copy(origin: Floats, copy: Floats, factor: float) -> None:
    for x in range(origin.shape[0]):
        for k in range(origin.shape[1]):
            copy[x, k] = factor * origin[x, k]


@kernel
def _uniformise(
    chances: Floats, weights: Floats, setting: int, rate: float, order: Ints, edges: Ints, discrete: bool
) -> None:
    """The entries of I + Q/Λ, or of P: first each state's stay, and then the edges in this order."""
    size = len(edges) - len(order)
    for x in range(size):
        for k in range(chances.shape[1]):
            chances[x, k] = 0.0 if k else 1.0
    for edge in range(len(order)):
        x = edges[size + edge, 0]
        for k in range(chances.shape[1]):
            chances[size + edge, k] = chance = weights[k, order[edge], setting] / rate
            chances[x, k] = 0.0 if discrete else chances[x, k] - chance
        chances[x, 0] = max(chances[x, 0], 0.0)


@kernel
def _move(law: Floats, moved: Floats, chances: Floats, edges: Ints, factor: float) -> None:
    """One step along the edges, each a source and a target."""
    moved.fill(0.0)
    for edge in range(len(edges)):
        x, y = edges[edge, 0], edges[edge, 1]
        mass, chance = factor * law[x, 0], factor * chances[edge, 0]
        moved[y, 0] += law[x, 0] * chance
        for k in range(1, law.shape[1]):
            moved[y, k] += law[x, k] * chance + mass * chances[edge, k]


@kernel
def _multiply(law: Floats, moved: Floats, matrix: Floats) -> None:
    moved.fill(0.0)
    for x in range(len(law)):
        for y in range(len(law)):
            mass, chance = law[x, 0], matrix[x, y, 0]
            moved[y, 0] += mass * chance
            for k in range(1, law.shape[1]):
                moved[y, k] += law[x, k] * chance + mass * matrix[x, y, k]


@kernel
def _wait(law: Floats, chances: Floats, edges: Ints, jumps: float, discrete: bool, work: Floats) -> None:
    """Takes `jumps` steps, or a Poisson number with that mean (Jensen 1953), to each entry's last digit."""
    term, following = work[0], work[1]
    pieces = int(jumps) if discrete else math.ceil(jumps / _LONGEST_SERIES)
    for _ in range(pieces):
        if discrete:
            _move(law, term, chances, edges, 1.0)
            _copy(term, law, 1.0)
            continue
        mean, count, matters = jumps / pieces, 0, True
        _copy(law, law, math.exp(-mean))
        _copy(law, term, 1.0)
        while matters:
            count += 1
            _move(term, following, chances, edges, mean / count)
            term, following, matters = following, term, count < mean
            for x in range(len(law)):
                matters |= term[x, 0] > _NEGLIGIBLE * law[x, 0]
                for k in range(law.shape[1]):
                    law[x, k] += term[x, k]


@kernel
def _fill(
    matrix: Floats, spare: Floats, chances: Floats, edges: Ints, jumps: float, discrete: bool, work: Floats
) -> None:
    """The matrix of a whole wait, by squaring that of a short one."""
    squarings = max(int(math.log2(max(jumps, 1.0))), 0)
    matrix.fill(0.0)
    for x in range(len(matrix)):
        matrix[x, x, 0] = 1.0
        _wait(
            matrix[x], chances, edges, min(jumps, 1.0) if discrete else jumps / 2**squarings, discrete, work
        )
    for left in range(squarings - 1, -1, -1):
        for x in range(len(matrix)):
            _multiply(matrix[x], spare[x], matrix)
        for x in range(len(matrix)):
            _copy(spare[x], matrix[x], 1.0)
            if discrete:
                _wait(matrix[x], chances, edges, float(int(jumps) >> left & 1), discrete, work)


@kernel
def forward(
    law: Floats,
    initial: Floats,
    source: Ints,
    cell: Ints,
    record: Ints,
    is_entry: Bools,
    setting: Ints,
    jumps: Floats,
    by_matrix: Bools,
    matrices: Floats,
    weights: Floats,
    rates: Floats,
    order: Ints,
    edges: Ints,
    waits: int,
    entries: int,
    readings: Floats,
    below: Floats,
    discrete: bool,
    results: Floats,
    ranks: Floats,
    laws: Floats,
) -> None:
    """Takes `law`, of the true state given the rows so far, through each pair of rows.

    A cell is a `setting` and a number of `jumps`; `matrices` keeps those of recent cells, and its last is
    scratch. A wait takes the `edges` before `waits`, and an entry those from there to `entries`. `results`
    gets each record's probability given the earlier ones, with its slopes, and `ranks` the probabilities of
    no entry so far, of the row's kind, and of a lower record. `laws`, unless it is empty, gets each law.
    """
    size, orders = law.shape
    work, held = np.empty((2, size, orders)), np.full(len(matrices), -1)
    steps, waiting, loaded = np.empty((len(edges), orders)), edges[:waits], -1
    for row in range(len(source)):
        if source[row] >= 0:
            law.fill(0.0)
            law[source[row], 0] = 1.0
        elif source[row] == INITIAL:
            _copy(initial, law, 1.0)
        own = cell[row]
        if setting[own] != loaded:
            loaded = setting[own]
            _uniformise(steps, weights, loaded, rates[loaded], order, edges, discrete)
        if waits == size and not discrete:  # every move is an entry, so waiting is staying
            for x in range(size):
                lasting = math.exp(jumps[own] * (steps[x, 0] - 1))
                for k in range(1, orders):
                    law[x, k] = lasting * (law[x, k] + law[x, 0] * jumps[own] * steps[x, k])
                law[x, 0] *= lasting
        elif by_matrix[own]:
            slot = own % (len(matrices) - 1)
            if held[slot] != own:
                _fill(matrices[slot], matrices[-1], steps, waiting, jumps[own], discrete, work)
                held[slot] = own
            _multiply(law, work[0], matrices[slot])
            _copy(work[0], law, 1.0)
        else:
            _wait(law, steps, waiting, jumps[own], discrete, work)
        for x in range(size):
            ranks[row, 0] += law[x, 0]
        if is_entry[row]:
            _move(law, work[0], steps[waits:entries], edges[waits:entries], rates[loaded])
            _copy(work[0], law, 1.0)
        reading, total = readings[record[row]], results[row]
        for x in range(size):
            ranks[row, 1] += law[x, 0]
            ranks[row, 2] += law[x, 0] * below[record[row], x]
            for k in range(1, orders):
                law[x, k] = law[x, k] * reading[x, 0] + law[x, 0] * reading[x, k]
                total[k] += law[x, k]
            law[x, 0] *= reading[x, 0]
            total[0] += law[x, 0]
        for x in range(size):
            law[x, 0] /= total[0]
            for k in range(1, orders):
                law[x, k] = (law[x, k] - law[x, 0] * total[k]) / total[0]
        for x in range(laws.shape[1]):
            laws[row, x] = law[x, 0]
