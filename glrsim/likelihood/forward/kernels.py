"""The forward algorithm on chances that carry their derivatives."""

import numpy as np
from numpy.typing import NDArray

from glrsim.arrays import Floats, Ints
from glrsim.compile.elementary import exp
from glrsim.compile.kernels import kernel

LEAST_CHANCE = 1e-300  # a smaller one counts as 0, since arithmetic on subnormal numbers is slow
_FAR = 300.0  # in a log density, above all that can be reached: more would overflow
_MOST_SLOPE = 1e150  # in the chance of a value that cannot be reached
_RESCALED_TOTAL = 1e-8  # of the chances; rescaling at each row would take longer than the row
_LEAST_TOTAL = 1e-100  # below it, a density that underflowed may have mattered


@kernel
def forward_filter(
    log_densities: Floats,
    scores: Floats,
    ends: Ints,
    starts: Floats,
    table: Floats,
    varying: Ints,
    by_row: Floats,
    moves: NDArray[np.uint64],
    spans: NDArray[np.uint64],
    offsets: NDArray[np.uint64],
    least: float,
    found: Floats,
    before: Floats,
) -> None:
    """Writes each row's log density, given the rows before it, and its scores to `found`, (W, T).

    a'(j) ∝ Σ a(i) p(i → j) f(row | i → j), scaled to a sum of 1 (Rabiner 1989, section V.A).

    log_densities: (emissions, T or 1), with their `scores`, (emissions, W − 1, T or 1)
    starts:        (values, W, subjects or 1)
    table:         each move's chance; see `Duals`
    moves:         (moves, 3), each one's source, target and emission
    spans:         (T or 0, 3), if each row has moves and emissions of its own: their range, and its values.
                   Such moves share the first chance, and the first column of the densities
    offsets:       (values + 1 or 0), where each source's moves begin, if they are in order. Those of the
                   values at either end that have no chance are then skipped
    least:         a smaller chance counts as 0
    before:        (T or 0, values), for the chances that enter each row
    """
    values, width, is_shared = len(starts), table.shape[1], np.uint64(len(spans) == 0)
    low, high, last, reached = np.uint64(0), np.uint64(len(moves)), np.uint64(len(log_densities)), values
    old, new = np.zeros((values, width)), np.zeros((values, width))
    densities, total = (
        np.zeros((len(log_densities) if is_shared else values * values, width)),
        np.zeros(width),
    )
    first = 0
    for subject in range(len(ends)):
        for i in range(values):
            for w in range(width):
                old[i, w] = starts[i, w, min(subject, starts.shape[2] - 1)]
        for t in range(np.uint64(first), np.uint64(ends[subject])):
            if not is_shared:
                low, high, last, reached = spans[t, 0], spans[t, 1], spans[t, 1], np.int64(spans[t, 2])  # type: ignore[assignment]
            for k in range(len(varying)):
                for w in range(width):
                    table[varying[k], w] = by_row[k, w, t]
            for i in range(values * (len(before) > 0)):
                before[t, i] = old[i, 0]
            begin, end = low, high
            if len(offsets):
                lowest, highest = 0, values - 1
                while lowest < highest and old[lowest, 0] == 0:
                    lowest += 1
                while lowest < highest and old[highest, 0] == 0:
                    highest -= 1
                begin, end = offsets[lowest], offsets[highest + 1]
            top, column = -np.inf, t * is_shared
            for e in range(begin, end):
                if old[moves[e, 0], 0] * table[e * is_shared, 0] > 0:
                    top = max(top, log_densities[moves[e, 2], column])
            if not top > -np.inf:
                found[0, t] = -np.inf
                continue
            for e in range(low, last):
                gap = log_densities[e, column] - top if is_shared or old[moves[e, 0], 0] > 0 else -np.inf
                density = densities[e - low, 0] = 1.0 if gap == 0 else np.exp(_FAR if gap > _FAR else gap)
                for w in range(1, width):
                    densities[e - low, w] = density * scores[e, w - 1, column] if density > 0 else 0.0
            for i in range(reached):
                for w in range(width):
                    new[i, w] = 0.0
            for e in range(begin, end):
                i, j, k, own = moves[e, 0], moves[e, 1], moves[e, 2] - low, e * is_shared
                a, p, f = old[i, 0], table[own, 0], densities[k, 0]
                new[j, 0] += a * p * f
                for w in range(1, width):
                    new[j, w] += old[i, w] * (p * f) + table[own, w] * (a * f) + densities[k, w] * (a * p)
            for w in range(width):
                total[w] = 0.0
                for j in range(reached):
                    total[w] += new[j, w]
            scale = 1 / total[0]
            found[0, t] = top + np.log(total[0])
            for w in range(1, width):
                found[w, t] = total[w] = total[w] * scale
            for j in range(reached):
                chance = new[j, 0] * scale
                kept = 0.0 if 0 < chance < least else 1.0
                old[j, 0] = kept * chance
                for w in range(1, width):
                    old[j, w] = kept * (new[j, w] * scale - chance * total[w])
        first = ends[subject]


@kernel
def forward_backward(
    densities: Floats,
    ends: Ints,
    weights: Floats,
    starts: Floats,
    chances: Floats,
    varying: Ints,
    row_chances: Floats,
    moves: NDArray[np.uint64],
    by_chance: Floats,
    gradient: bool,
) -> float:
    """The log-likelihood, with each subject weighted. With `gradient`, its derivatives replace its arguments.

    These are `densities`, (emissions, T), which come as logarithms; `starts`, (values, subjects); and the
    `row_chances`, (varying, T), of the moves that are `varying`. Those in the other moves go to `by_chance`.
    A row that is all but impossible gives -inf, and needs `forward_filter`.
    """
    values, (emissions, size) = len(starts), densities.shape
    tops = np.full(size, -np.inf)
    for k in range(emissions):
        for row in range(size):
            tops[row] = densities[k, row] if densities[k, row] > tops[row] else tops[row]
    for k in range(emissions):
        for row in range(size):
            densities[k, row] = exp(densities[k, row] - tops[row])
    ahead, behind, shares = np.zeros((size + 1, values)), np.zeros((size + 1, values)), np.zeros(emissions)
    scales = np.ones(size)
    loglik, first = 0.0, 0
    for subject in range(len(ends)):
        last, own, total = ends[subject], 0.0, 1.0
        for i in range(values):
            ahead[first, i] = starts[i, subject]
        for t in range(np.uint64(first), np.uint64(last)):
            after, total = t + np.uint64(1), 0.0
            for k in range(len(varying)):
                chances[varying[k]] = row_chances[k, t]
            for e in range(len(chances)):
                mass = ahead[t, moves[e, 0]] * (chances[e] * densities[moves[e, 2], t])
                ahead[after, moves[e, 1]] += mass
                total += mass
            own += tops[t]
            if not total > _LEAST_TOTAL:
                return -np.inf
            if total < _RESCALED_TOTAL:
                own, scales[t], total = own + np.log(total), 1 / total, 1.0
                for j in range(values):
                    chance = ahead[after, j] * scales[t]
                    ahead[after, j] = 0.0 if chance < LEAST_CHANCE else chance
        loglik += weights[subject] * (own + np.log(total))
        if gradient:
            for j in range(values):
                behind[last, j] = weights[subject] / total
            for step in range(last - first):
                t, after = np.uint64(last - 1 - step), np.uint64(last - step)  # type: ignore[assignment]
                for k in range(len(varying)):
                    chances[varying[k]] = row_chances[k, t]
                for i in range(values * (step == last - first - 1)):
                    behind[t, i] = 0.0
                for e in range(len(chances)):
                    later = (
                        densities[moves[e, 2], t] * scales[t] * min(behind[after, moves[e, 1]], _MOST_SLOPE)
                    )
                    slope = ahead[t, moves[e, 0]] * later
                    behind[t, moves[e, 0]] += chances[e] * later
                    shares[moves[e, 2]] += chances[e] * slope
                    by_chance[e] += slope
                for k in range(len(varying)):
                    row_chances[k, t], by_chance[varying[k]] = by_chance[varying[k]], 0.0
                for k in range(emissions):
                    densities[k, t], shares[k] = shares[k], 0.0
            for i in range(values):
                starts[i, subject] = behind[first, i]
        first = last
    return loglik
