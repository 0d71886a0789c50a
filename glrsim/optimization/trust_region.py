"""A stochastic trust region, for a sample whose objective jumps although its mean is smooth.

Each step solves a quadratic model under the linearised constraints. It is judged by the sample's values
where they can tell, and else by the gradients at its two ends, which stay informative across jumps.
"""

import warnings

import numpy as np
from scipy import optimize

from glrsim.arrays import Bools, Floats
from glrsim.optimization.evaluation import DecisionSpace, Evaluate, Evaluation, spread
from glrsim.optimization.kkt import NEAR_ERRORS, KktPoint

_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 0.3, 1.5, 1e-7
_MOST_STEPS = 80
_ACCEPTED, _GOOD = 0.05, 0.5  # shares of the gain that the model promised
_PENALTY = 1.25  # times a multiplier: above 1, yet not so high that a curved constraint rejects Newton's step
_PENALTY_OF_BROKEN = 8  # so that a step is taken even if it mends far less than it promised
_NEAR_RADIUS = 0.1  # within which a broken constraint can be mended, if the problem is feasible there
_DAMPING = 0.2  # Powell's: the least share of its curvature that the model keeps along a step


def trust_region(evaluate: Evaluate, space: DecisionSpace, trail: list[Evaluation], noisy: bool) -> None:
    """Extends the trail from its last point. Raises OverBudgetError."""
    radius, scale = _FIRST_RADIUS, space.scale(trail[-1].x)
    pull = abs(trail[-1].gradient[0] * scale).max() or 1.0
    hessian = np.diag(pull / (2 * radius * scale**2))
    # Steps far smaller than this would only chase the sample's own jumps.
    smallest = 0.01 / np.sqrt(trail[-1].paths) if noisy else _SMALLEST_RADIUS
    for _ in range(_MOST_STEPS):
        here = trail[-1]
        if radius < smallest or KktPoint.at(here, space).is_stationary:
            return
        low, high = space.around(here.x, radius)
        step, weights, is_restoring = model_step(
            here, hessian, low - here.x, high - here.x, space.is_equality
        )
        length = abs(step / space.scale(here.x)).max()
        if length < _SMALLEST_RADIUS:
            return
        share, there = -np.inf, evaluate(here.x + step)
        if there is not None:
            share = _gain_share(here, there, hessian, weights, is_restoring, space)
            hessian = _updated(hessian, here, there, weights)
        if there is not None and share >= _ACCEPTED:
            trail.append(there)
        if share >= _GOOD:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
        elif share < _ACCEPTED:
            radius = min(radius, length) / 3


def is_out_of_reach(kkt: KktPoint) -> bool:
    """Whether the point misses the constraints by more than a short step would mend."""
    if not kkt.excess.any():
        return False
    point, space = kkt.point, kkt.space
    low, high = (end - point.x for end in space.around(point.x, _NEAR_RADIUS))
    return model_step(point, np.zeros((len(low), len(low))), low, high, space.is_equality)[2]


def _violation(values: Floats, is_equality: Bools) -> Floats:
    return np.where(is_equality, abs(values), np.maximum(values, 0))


def model_step(
    here: Evaluation, hessian: Floats, low: Floats, high: Floats, is_equality: Bools
) -> tuple[Floats, Floats, bool]:
    """The step, the rows' weights in the Lagrangian there, and whether the constraints are out of reach."""
    width = np.where(low < high, high - low, 1.0)
    slopes, curvature = here.gradient * width, hessian * np.outer(width, width)
    sizes = abs(slopes).max(1)
    sizes = np.where(sizes > 0, sizes, 1.0)
    slopes, curvature, values = slopes / sizes[:, None], curvature / sizes[0], (here.value / sizes)[1:]
    # An equality is two inequalities.
    rows = np.concatenate([np.arange(len(values)), np.flatnonzero(is_equality)])
    signs = np.where(np.arange(len(rows)) < len(values), 1.0, -1.0)
    normals, room = slopes[1:][rows] * signs[:, None], -values[rows] * signs
    bounds = np.transpose([low / width, high / width])
    first, short = _least_violation(normals, room, bounds)
    room = room + short + 1e-10
    linear = {"type": "ineq", "fun": lambda u: room - normals @ u, "jac": lambda u: -normals}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        u = optimize.minimize(
            lambda u: (slopes[0] @ u + u @ curvature @ u / 2, slopes[0] + curvature @ u),
            first,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=[linear] * bool(len(rows)),
            options={"maxiter": 200, "ftol": 1e-14},
        ).x
    u = np.clip(u if (normals @ u <= room + 1e-6).all() else first, *bounds.T)
    is_tight, inside = normals @ u >= room - 1e-6, (bounds[:, 0] + 1e-9 < u) & (u < bounds[:, 1] - 1e-9)
    multipliers = np.zeros(len(values))
    if is_tight.any() and inside.any():
        found = optimize.nnls(normals[is_tight][:, inside].T, -(slopes[0] + curvature @ u)[inside])[0]
        np.add.at(multipliers, rows[is_tight], found * signs[is_tight])
    return u * width, np.concatenate([[1.0], multipliers * sizes[0] / sizes[1:]]), bool(short.sum() > 1e-9)


def _least_violation(normals: Floats, room: Floats, bounds: Floats) -> tuple[Floats, Floats]:
    """A step that comes nearest to the linearised constraints, and by how much it misses each."""
    count = len(bounds)
    if (room >= 0).all():
        return np.zeros(count), np.zeros(len(room))
    found = optimize.linprog(
        np.concatenate([np.zeros(count), np.ones(len(room))]),
        np.hstack([normals, -np.eye(len(room))]),
        np.clip(room, -1e9, 1e9),
        bounds=[*bounds, *[(0, None)] * len(room)],
    )
    u = found.x[:count] if found.success else np.zeros(count)
    return u, np.maximum(normals @ u - room, 0)


def _gain_share(
    here: Evaluation,
    there: Evaluation,
    hessian: Floats,
    weights: Floats,
    is_restoring: bool,
    space: DecisionSpace,
) -> float:
    """The fall in a penalised objective, as a share of the fall that the model promised."""
    step, equal = there.x - here.x, space.is_equality
    promised = here.gradient @ step
    promised[0] += step @ hessian @ step / 2
    pulls = abs(here.gradient * space.scale(here.x)).max(1)
    usual = (pulls[0] or 1.0) / np.maximum(np.maximum(pulls[1:], abs(here.value[1:])), 1e-300)
    penalties = np.where((weights[1:] != 0) & (not is_restoring), abs(weights[1:]), usual)
    penalties *= np.where(KktPoint.at(here, space).excess > 0, _PENALTY_OF_BROKEN, _PENALTY)

    def gain(change: Floats) -> float:
        mended = _violation(here.value[1:], equal) - _violation(here.value[1:] + change[1:], equal)
        return float(penalties @ mended - change[0] * (not is_restoring))

    by_values = there.values - here.values
    by_slopes = (here.slopes + there.slopes) @ step / 2
    noise = spread(by_values)
    is_consistent = abs(by_values.mean(0) - by_slopes.mean(0)) <= NEAR_ERRORS * np.hypot(
        noise, spread(by_slopes)
    )
    # A sample in which no path crossed a jump shows no change, and no noise either.
    is_blind = ~by_values.any(0) & (abs(by_slopes.mean(0)) * here.paths < 1)
    trusts_slopes = is_blind | (is_consistent & (spread(by_slopes) < noise))
    change = np.where(trusts_slopes, by_slopes.mean(0), by_values.mean(0))
    return gain(change) / gain(promised) if gain(promised) > 0 else -np.inf


def _updated(hessian: Floats, here: Evaluation, there: Evaluation, weights: Floats) -> Floats:
    """By damped BFGS, and only as far as the change in the gradient stands out from its noise."""
    step = there.x - here.x
    changes = np.einsum("r,grd->gd", weights, there.slopes - here.slopes)
    expected, change = hessian @ step, changes.mean(0)
    held, seen, noise = step @ expected, step @ change, float(spread(changes @ step))
    wanted = max(np.clip(held, seen - noise, seen + noise), _DAMPING * held)
    if held <= 0 or seen == held:
        return hessian
    change = expected + (wanted - held) / (seen - held) * (change - expected)
    return hessian - np.outer(expected, expected) / held + np.outer(change, change) / wanted
