"""A search by long secants, for a budget within which the derivatives stay too noisy to steer by.

A derivative across many jumps of a long path can have far more variance than a difference of values over a
third of the decision's scale. Each iteration then evaluates a cross of points on one sample, mixes secants
and derivatives by their precision into a quadratic model, and steps to its optimum within the cross.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from glrsim.arrays import Floats
from glrsim.optimization.evaluation import Evaluate, Evaluation, OverBudgetError, spread
from glrsim.optimization.kkt import KktPoint
from glrsim.optimization.newton import Hessians
from glrsim.optimization.oracle import Candidate, Oracle
from glrsim.optimization.trust_region import model_step

_ARM = 0.35  # of a decision's scale
_SHORTEST_ARM = 0.4  # of its first length, as the noise of a secant grows when a decision nears 0
_NOISIER = 3  # times a secant's error, at which a derivative is no longer worth its lack of bias
_SHARES = np.geomspace(1, 4, 8)  # of the budget, by iteration
_LEAST_BEND = 0.02  # of the largest curvature, in the model along any direction


def needs_survey(oracle: Oracle, start: Evaluation) -> bool:
    if oracle.is_smooth or oracle.space.is_whole.any():
        return False
    paths = oracle.affordable(oracle.columns, oracle.wide)
    if paths >= oracle.sizes.least or paths / _SHARES.sum() < start.paths / 2:
        return False
    of_secants = start.error[:, None] / (_ARM * oracle.space.scale(start.x))
    return bool(((spread(start.slopes) > _NOISIER * of_secants) & (of_secants > 0)).any())


def survey(oracle: Oracle, start: Evaluation) -> tuple[Candidate, Hessians | None]:
    """The end, whose path leads one step beyond its KKT point, and the curvature there."""
    space, x, path = oracle.space, start.x, [start.x]
    kkt, curvature, settled = KktPoint.at(start, space), None, 0.0
    first_arms = _ARM * space.scale(x)
    with suppress(OverBudgetError):
        for index, share in enumerate(_SHARES):
            sample = oracle.draw(
                oracle.affordable(oracle.columns, oracle.wide) * share / _SHARES[index:].sum()
            )
            arms = np.maximum(_ARM * space.scale(x), _SHORTEST_ARM * first_arms)
            if (found := _cross(oracle.wide.on(sample), oracle, x, arms)) is None:
                path.append(x := (x + kkt.point.x) / 2)
                continue
            point, own = found
            if curvature and settled:
                own = replace(own, hessians=np.concatenate([curvature.hessians, own.hessians]))
            kkt, curvature = KktPoint.at(point, space), own
            low, high = np.maximum(space.walls[0] - x, -arms), np.minimum(space.walls[1] - x, arms)
            hessian = _convex(np.einsum("r,rij->ij", kkt.weights, own.hessians.mean(0)), arms)
            step = model_step(point, hessian, low, high, space.is_equality)[0]
            # Once the optimum lies inside the cross, each sample's own is averaged with the earlier ones.
            weight = sample.paths / (sample.paths + settled)
            settled = 0.0 if (abs(step) >= 0.99 * arms).any() and not settled else settled + sample.paths
            path.append(x := space.snapped(x + weight * step))
    return Candidate(kkt, path), curvature


def _cross(evaluate: Evaluate, oracle: Oracle, x: Floats, arms: Floats) -> tuple[Evaluation, Hessians] | None:
    """The centre with mixed slopes, and the second derivatives. None where the model is undefined."""
    if (centre := evaluate(x)) is None:
        return None
    slopes, count = centre.slopes.copy(), len(x)
    second = np.zeros((*slopes.shape, count))
    mixed = np.zeros((*slopes.shape, centre.input_slopes.shape[2]))
    for index, arm in enumerate(arms * np.eye(count)):
        ends = (np.clip(x + way * arm, *oracle.space.walls) for way in (-1, 1))
        below, above = (((end != x).any() and evaluate(end)) or centre for end in ends)
        back, ahead = (x - below.x)[index], (above.x - x)[index]
        if not back + ahead:
            return None
        second[:, :, index] = (above.slopes - below.slopes) / (back + ahead)
        mixed[:, :, index] = (above.input_slopes - below.input_slopes) / (back + ahead)
        secant = (above.values - below.values) / (back + ahead)
        if min(back, ahead) > arms[index] / 4:
            bend = ((above.values - centre.values) / ahead - (centre.values - below.values) / back) * 2
            second[:, :, index, index] = _mix(second[:, :, index, index], bend / (back + ahead))
        secant -= second[:, :, index, index] * (ahead - back) / 2
        slopes[:, :, index] = _mix(slopes[:, :, index], secant)
    hessians = _mix(second, second.swapaxes(2, 3))
    return replace(centre, slopes=slopes), Hessians(
        x, hessians, mixed, arms, np.zeros(count, bool), centre.paths
    )


def _mix(first: Floats, second: Floats) -> Floats:
    """Two estimates by group, weighted by their precision; the first alone if it is exact."""
    own, other = spread(first) ** 2, spread(second) ** 2
    return first + own / np.where(own > 0, own + other, 1) * (second - first)


def _convex(hessian: Floats, arms: Floats) -> Floats:
    bends, directions = np.linalg.eigh(hessian * np.outer(arms, arms))
    bends = np.maximum(bends, _LEAST_BEND * abs(bends).max())
    return (directions * bends) @ directions.T / np.outer(arms, arms)
