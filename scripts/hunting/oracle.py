"""The right answers, by brute force: randomised Sobol points, and differences on common numbers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hunting.case import Case, Figure, Figures, Quantity
from hunting.chain import ChainMean
from hunting.model import Points
from hunting.tree import Values

NETS = 16
OFFSETS = (-2, -1, 0, 1, 2)  # of a difference, in steps
SIGNIFICANT = 2  # standard errors, above which a sign of bias is taken for bias


class Effort(NamedTuple):
    points: int  # in each net
    step: float  # as a share of a parameter's value, or of the output's spread


# A doubt goes to the next effort, whose noise and bias are both smaller.
EFFORTS = (Effort(2**13, 0.04), Effort(2**15, 0.02), Effort(2**18, 0.005))
# glrsim's curves are far more precise than its means.
CURVE_EFFORTS = (Effort(2**15, 0.04), Effort(2**17, 0.02), Effort(2**19, 0.007))
EDGE_ROWS = 15  # an edge's estimate is off by more than this over the rows, relatively, once in 10^6 fits
EXACT_STEP = 1e-4  # relative, of the differences of a mean that is solved for
EXACT_ERROR = 1e-8  # what rounding leaves of those


def efforts(case: Case) -> tuple[Effort, ...]:
    return CURVE_EFFORTS if case.task == "distribution" else EFFORTS


def truths(case: Case, effort: Effort) -> Figures:
    if case.task == "fit":
        return {Quantity("fitted", key): _true_value(case, key) for key in case.wrt}
    return _solved(case) if isinstance(case, ChainMean) else _simulated(case, effort)


def _true_value(case: Case, key: str) -> Figure:
    value = case.model.parameters[key]
    slack = EDGE_ROWS * max(abs(value), 1) / (case.subjects * case.steps)
    return Figure(value, 0.0, slack * (key in case.irregular))


def _solved(case: ChainMean) -> Figures:
    mean = case.mean()
    error = EXACT_ERROR * (1 + abs(mean))
    figures = {Quantity("mean"): Figure(mean, error)}
    for key in case.wrt:
        value = case.model.parameters[key]
        means = [case.mean(**{key: value * (1 + k * EXACT_STEP)}) for k in OFFSETS]
        slope = np.dot(means, [1, -8, 0, 8, -1]) / (12 * EXACT_STEP * value)
        figures[Quantity("derivative", key)] = Figure(float(slope), error)
    return figures


def _simulated(case: Case, effort: Effort) -> Figures:
    rng = np.random.default_rng([case.seed, effort.points])
    steps = {key: effort.step * abs(case.model.parameters[key]) / case.widening**2 for key in case.wrt}
    pilot = case.measured(Points(rng, 2**10))
    spread, share = float(pilot.std()), 1 / (effort.points * np.sqrt(NETS))  # of one point in each net
    window = effort.step * float(np.ptp(np.quantile(pilot, [0.1, 0.9]))) / 2

    def statistics(points: Points, **moved: float) -> Values:
        sample = case.measured(points, **moved)
        if case.task != "distribution":
            return np.array([np.mean(sample * points.weights())])
        sample = np.sort(sample)
        cdf = np.searchsorted(sample, np.add.outer(case.points, window * np.array(OFFSETS)), "right")
        return np.append(cdf / len(sample), sample[(np.array(case.levels) * len(sample)).astype(int)])

    def net() -> tuple[Values, Values]:
        points = Points(rng, effort.points, case.widening)
        middle = statistics(points)
        return middle, [
            [
                statistics(points, **{key: case.model.parameters[key] + k * step}) if k else middle
                for k in OFFSETS
            ]
            for key, step in steps.items()
        ]

    nets = [net() for _ in range(NETS)]
    middle = np.array([each[0] for each in nets])  # net, statistic
    moved = {key: np.array([each[1][index] for each in nets]) for index, key in enumerate(steps)}
    figures: Figures = {}

    def add(name: str, derivative: str, at: float | None, column: int, grain: float) -> None:
        figures[Quantity(name, "", at)] = _average(middle[:, column], grain)
        for key, step in steps.items():
            figures[Quantity(derivative, key, at)] = _slope(moved[key][:, :, column], step, grain)

    if case.task != "distribution":
        add("mean", "derivative", None, 0, spread * share)
    for index, point in enumerate(case.points):
        around = slice(index * len(OFFSETS), (index + 1) * len(OFFSETS))
        add("cdf", "cdf_derivative", point, around.start + OFFSETS.index(0), share)
        figures[Quantity("density", "", point)] = _slope(middle[:, around], window, share)
        for key, step in steps.items():
            figures[Quantity("density_derivative", key, point)] = _mixed_slope(
                moved[key][:, :, around], step, window, share
            )
    for index, level in enumerate(case.levels):
        # An order statistic has a bias of the order of one spacing.
        add("quantile", "quantile_derivative", level, index - len(case.levels), 2 * spread / effort.points)
    return figures


def _average(by_net: Values, grain: float = 0.0) -> Figure:
    """`grain` is what one point can change. Nets may all agree, and still be off by that."""
    return Figure(float(by_net.mean()), float(np.hypot(by_net.std(ddof=1) / np.sqrt(NETS), grain)))


def _slope(values: Values, step: float, grain: float) -> Figure:
    """The central difference, from values at OFFSETS in each net.

    Its change when the step doubles bounds the bias of a smooth function. A kink within the step hides
    from that, and shows in the fourth difference.
    """
    central, doubling, kink = np.array([[0, -2, 0, 2, 0], [1, -2, 0, 2, -1], [1, -4, 6, -4, 1]]) / (4 * step)
    signs = [_average(values @ weights) for weights in (doubling, kink)]
    slack = sum(abs(sign.value) for sign in signs if abs(sign.value) > SIGNIFICANT * sign.error)
    return _average(values @ central, grain / step)._replace(slack=slack)


def _mixed_slope(values: Values, step: float, window: float, grain: float) -> Figure:
    """Of values by net, the parameter's offset and the point's. Both differences have a bias."""
    in_parameter = _slope((values[:, :, 3] - values[:, :, 1]) / (2 * window), step, grain / window)
    in_point = _slope((values[:, 3] - values[:, 1]) / (2 * step), window, grain / step)
    return in_parameter._replace(slack=in_parameter.slack + in_point.slack)


def relative_errors(case: Case, points: Points) -> Callable[[Sequence[str]], Values]:
    """Bounds from above the standard errors, over the values, of any set of free parameters.

    They are those of the method of moments (Hansen 1982), (G' Σ⁻¹ G)⁻¹ / rows, on the output's bins times
    the other columns. Maximum likelihood does no worse.
    """
    steps, change = min(case.steps, 6), 0.1
    plain = case.observations(points, steps)
    cuts = np.unique(np.quantile(plain["y1"], np.linspace(0.04, 0.96, 7)))

    def moments(columns: dict[str, Values]) -> Values:
        y = columns["y1"]
        others = [values for key, values in columns.items() if key != "y1"]
        if steps > 1:
            earlier = np.pad(y, ((0, 0), (1, 0)))[:, :-1]
            others.append(np.searchsorted(cuts, earlier) / len(cuts))
        factors = [np.ones(y.shape), *(np.arcsinh(values) for values in others)]
        return np.array([((y <= cut) * factor).ravel() for factor in factors for cut in (*cuts, np.inf)])

    def mean_at(key: str, factor: float) -> Values:
        return moments(case.observations(points, steps, **{key: case.model.parameters[key] * factor})).mean(1)

    slopes = {key: (mean_at(key, 1 + change) - mean_at(key, 1 - change)) / (2 * change) for key in case.wrt}
    covariance = np.cov(moments(plain))
    precision = np.linalg.inv(covariance + 1e-4 * np.eye(len(covariance)))  # some moments are constant

    def errors(free: Sequence[str]) -> Values:
        slope = np.array([slopes[key] for key in free])
        information = case.subjects * case.steps * slope @ precision @ slope.T
        return np.sqrt(np.diag(np.linalg.inv(information + 1e-6 * np.eye(len(free)))))

    return errors
