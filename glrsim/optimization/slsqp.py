"""SciPy's SLSQP on a sample whose objective and constraints have the estimated gradients as their slopes."""

import warnings
from contextlib import suppress

import numpy as np
from scipy import optimize

from glrsim.arrays import Floats
from glrsim.optimization.evaluation import DecisionSpace, Evaluate, Evaluation
from glrsim.optimization.kkt import KktPoint

_RADIUS = 1.5  # of one run, after which the decisions are scaled anew: a factor of 4.5
_MOST_RUNS = 30  # enough to reach any wall
_ITERATIONS = 40
_FIRST_STEP = 0.4  # of a decision's scale
_UNDEFINED = 1e10  # in place of the scaled objective, from which the line search backs away


class _ArrivedError(Exception):
    """Ends SciPy's run, which knows nothing of the sample's noise."""


def slsqp(evaluate: Evaluate, space: DecisionSpace, trail: list[Evaluation]) -> None:
    """Extends the trail from its last point. Raises OverBudgetError."""
    for _ in range(_MOST_RUNS):
        start, length = KktPoint.at(trail[-1], space), len(trail)
        if start.is_stationary:
            return
        low, high = space.around(start.point.x, _RADIUS)
        try:
            with suppress(_ArrivedError):
                _run(evaluate, space, trail, low, high)
        finally:
            reached = [KktPoint.at(each, space) for each in trail[length - 1 :]]
            if not reached[-1].is_stationary:
                del trail[length + min(range(len(reached)), key=lambda k: reached[k].rank) :]
        if not _is_fenced(trail[-1].x, space, low, high):
            return


def _is_fenced(x: Floats, space: DecisionSpace, low: Floats, high: Floats) -> bool:
    """Whether a limit of this run, and not of the problem, holds a decision."""
    (floor, ceiling), near = space.bounds(x), 1e-6 * space.scale(x)
    return bool((((x <= low + near) & (low > floor)) | ((x >= high - near) & (high < ceiling))).any())


def _run(
    evaluate: Evaluate, space: DecisionSpace, trail: list[Evaluation], low: Floats, high: Floats
) -> None:
    start, free = trail[-1], low < high
    scale = space.scale(start.x)[free]
    sizes = abs(start.gradient[:, free] * scale).max(1)
    sizes = np.where(sizes > 0, sizes, 1.0) / _FIRST_STEP
    seen: dict[bytes, Evaluation | None] = {np.zeros(len(scale)).tobytes(): start}

    def at(u: Floats) -> Evaluation | None:
        if (key := u.tobytes()) not in seen:
            x = start.x.copy()
            x[free] += u * scale
            seen[key] = evaluate(np.clip(x, low, high))
        return seen[key]

    def values(u: Floats) -> Floats:
        return point.value / sizes if (point := at(u)) else np.full(len(sizes), _UNDEFINED)

    def slopes(u: Floats) -> Floats:
        """SLSQP asks for them only at a point that it has accepted."""
        if (point := at(u)) is None:
            raise _ArrivedError
        if point is not trail[-1]:
            trail.append(point)
            if KktPoint.at(point, space).is_stationary or _is_fenced(point.x, space, low, high):
                raise _ArrivedError
        return point.gradient[:, free] * scale / sizes[:, None]

    constraints = [
        {"type": kind, "fun": lambda u, k=rows: -values(u)[1:][k], "jac": lambda u, k=rows: -slopes(u)[1:][k]}
        for kind, rows in (("eq", space.is_equality), ("ineq", ~space.is_equality))
        if rows.any()
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        optimize.minimize(
            lambda u: values(u)[0],
            np.zeros(len(scale)),
            jac=lambda u: slopes(u)[0],
            method="SLSQP",
            bounds=optimize.Bounds(*((end - start.x)[free] / scale for end in (low, high))),
            constraints=constraints,
            options={"maxiter": _ITERATIONS + 2 * len(scale), "ftol": 1e-12},
        )
