"""The Kalman filter on numbers that carry their derivatives.

Each such number is one line of the array `work`: its value, then its derivative in each free parameter.
"""

import math

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.compile.kernels import inlined, kernel

_STEADY = 1e-14  # the relative change at which the covariance has stopped moving, but for rounding
_SINGULAR = 1e-13  # of an output's variance: if the other outputs leave less, they determine it
_LOG_TWO_PI = math.log(2 * math.pi)


@inlined
def _add_product(work: Floats, target: int, a: int, b: int, sign: float) -> None:
    x, y = sign * work[a, 0], sign * work[b, 0]
    work[target, 0] += x * work[b, 0]
    for w in range(1, work.shape[1]):
        work[target, w] += x * work[b, w] + y * work[a, w]


@inlined
def _copy(work: Floats, target: int, source: int) -> None:
    for w in range(work.shape[1]):
        work[target, w] = work[source, w]


@inlined
def _clear(work: Floats, first: int, last: int) -> None:
    for line in range(first, last):
        for w in range(work.shape[1]):
            work[line, w] = 0.0


@kernel
def kalman_filter(
    observed: Floats,
    ends: Ints,
    starts: Floats,
    table: Floats,
    varying: Ints,
    by_row: Floats,
    slopes: Ints,
    noises: Ints,
    found: Floats,
    moments: Floats,
    lasts: Floats,
) -> None:
    """Writes each row's log density and scores to `found`, (W, T).

    The outputs and the next state are jointly normal, with the mean b + M a and the covariance M P M' + Q.
    Conditioning on one observed output after another (Durbin and Koopman 2012, section 6.4) leaves the next
    a and P. So an output may share its noise with the state, or have none of its own.

    observed: (outputs, T), NaN where missing
    starts:   (n + n², W, subjects or 1), a and P
    table:    b, then the entries of M at `slopes`, then those of Q at `noises`; see `Duals`
    moments:  (T or 0, 2, len(b)), for the mean and variance of each value given all that precedes it
    lasts:    (subjects, n + n²), for a and P before each subject's last row
    """
    outputs, width = len(observed), table.shape[1]
    n, size = int(math.sqrt(len(starts))), len(table) - len(slopes) - len(noises)
    mean = len(table)  # the first line of each block
    covariance = mean + n
    joint_mean = covariance + n * n
    product = joint_mean + size
    joint = product + size * n
    gain = joint + size * size
    precision = gain + outputs * size
    log_variance = precision + outputs
    error = log_variance + outputs
    work = np.zeros((error + 1, width))
    scales = np.zeros((size, width))
    for line in range(len(table)):
        for w in range(width):
            work[line, w] = table[line, w]
    is_invariant = len(varying) == 0 or varying[-1] < size
    first = 0
    for subject in range(len(ends)):
        for line in range(len(starts)):
            for w in range(width):
                work[mean + line, w] = starts[line, w, min(subject, starts.shape[2] - 1)]
        is_steady = False
        for t in range(first, ends[subject]):
            for line in range(len(starts) * (t == ends[subject] - 1)):
                lasts[subject, line] = work[mean + line, 0]
            for k in range(len(varying)):
                for w in range(width):
                    work[varying[k], w] = by_row[k, w, t]
            for o in range(outputs):
                is_steady = is_steady and np.isnan(observed[o, t]) == np.isnan(observed[o, t - 1])
            if not is_steady:
                _clear(work, product, gain)
                for e in range(len(slopes)):
                    i, j = slopes[e, 0], slopes[e, 1]
                    for k in range(n):
                        _add_product(work, product + i * n + k, size + e, covariance + j * n + k, 1.0)
                for e in range(len(noises)):
                    _copy(work, joint + noises[e, 0] * size + noises[e, 1], size + len(slopes) + e)
                for e in range(len(slopes)):
                    i, j = slopes[e, 0], slopes[e, 1]
                    for k in range(i, size):
                        _add_product(work, joint + k * size + i, size + e, product + k * n + j, 1.0)
                for i in range(size):
                    for w in range(width):
                        scales[i, w] = abs(work[joint + i * size + i, w])
                for o in range(outputs):
                    if np.isnan(observed[o, t]):
                        continue
                    own = joint + o * size + o
                    variance = work[own, 0] if work[own, 0] > _SINGULAR * scales[o, 0] else np.nan
                    work[precision + o, 0], work[log_variance + o, 0] = 1 / variance, math.log(variance)
                    for w in range(1, width):
                        work[log_variance + o, w] = work[own, w] / variance
                        work[precision + o, w] = -work[log_variance + o, w] / variance
                    _clear(work, gain + o * size, gain + (o + 1) * size)
                    for i in range(o + 1, size):
                        _add_product(work, gain + o * size + i, joint + i * size + o, precision + o, 1.0)
                        for j in range(o + 1, i + 1):
                            _add_product(
                                work, joint + i * size + j, gain + o * size + i, joint + j * size + o, -1.0
                            )
                is_steady = is_invariant
                for i in range(n):
                    for j in range(i + 1):
                        new = joint + (outputs + i) * size + outputs + j
                        for w in range(width * is_steady):
                            change = (work[new, w] - work[covariance + i * n + j, w]) / _STEADY
                            scale = work[new, w] ** 2 + scales[outputs + i, w] * scales[outputs + j, w]
                            is_steady &= change**2 <= scale
                        _copy(work, covariance + i * n + j, new)
                        _copy(work, covariance + j * n + i, new)
            for i in range(size):
                _copy(work, joint_mean + i, i)
            for e in range(len(slopes)):
                _add_product(work, joint_mean + slopes[e, 0], size + e, mean + slopes[e, 1], 1.0)
            for o in range(outputs):
                if np.isnan(observed[o, t]):
                    continue
                gap = work[error, 0] = observed[o, t] - work[joint_mean + o, 0]
                scaled = gap * work[precision + o, 0]
                found[0, t] -= 0.5 * (_LOG_TWO_PI + work[log_variance + o, 0] + gap * scaled)
                for w in range(1, width):
                    work[error, w] = -work[joint_mean + o, w]
                    spread = work[log_variance + o, w] + gap * gap * work[precision + o, w]
                    found[w, t] -= 0.5 * spread + scaled * work[error, w]
                for i in range(o + 1, size):
                    _add_product(work, joint_mean + i, gain + o * size + i, error, 1.0)
            for i in range(n):
                _copy(work, mean + i, joint_mean + outputs + i)
            for i in range(size * (len(moments) > 0)):
                moments[t, 0, i], moments[t, 1, i] = work[joint_mean + i, 0], work[joint + i * size + i, 0]
        first = ends[subject]
