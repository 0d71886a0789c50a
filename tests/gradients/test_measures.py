"""Shortfalls, atoms, and the laws of the measures of paths."""

import numpy as np
import pytest
from estimator_rows import assert_rows, result_of, slope, tail_measures
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from glrsim.gradients.laws.law import TalliedLaw
from glrsim.gradients.laws.tally import Outcomes
from glrsim.numerics.jackknife import jackknife_error
from glrsim.report.figures.distribution import draw

AUTO = {"samples": 2**16}
NORMAL = stats.norm()


def law_of(model, estimator=AUTO, **keys):
    return result_of("distribution", model, estimator=estimator, **keys)


def one_step(output, **inputs):
    return {"parameters": {"t": 0.5}, "inputs": inputs or {"x": "normal()"}, "output": output}


def test_a_shortfall_takes_part_of_an_atom():
    result = law_of(one_step("max(0, x + t)"), quantiles=[0.2], shortfalls=[0.2, 0.9], wrt="t")
    whole, top = (0.5 * NORMAL.cdf(0.5) + NORMAL.pdf(0.5)) / 0.8, 0.5 + NORMAL.pdf(NORMAL.ppf(0.9)) / 0.1
    exact = {("shortfall", ""): [whole, top], ("shortfall_derivative", "t"): [NORMAL.cdf(0.5) / 0.8, 1]}
    assert_rows(result, exact | {("quantile", ""): 0, ("quantile_derivative", "t"): 0}, cap=0.002)


def test_moving_atoms_carry_the_quantile_and_leave_the_cdf_no_derivative():
    counts = np.arange(40)

    def tail(t):
        return np.array(tail_measures(t * counts, stats.poisson(6 * t).pmf(counts), 0.88))

    keys = {"at": [1, 1.2], "quantiles": 0.88, "shortfalls": 0.88, "wrt": "t"}
    estimators = [AUTO, {"name": "fd", "step": 0.01, "samples": 2**17}]
    result = law_of(one_step("t * n", n="poisson(mean=6 * t)"), estimators, **keys)
    exact = {("quantile_derivative", "t"): 5, ("shortfall_derivative", "t"): slope(tail, 0.5)[1]}
    assert_rows(result, exact | {("mass", ""): stats.poisson(3).pmf(2), ("shortfall", ""): tail(0.5)[1]})
    moved = result.summary.query("quantity == 'cdf_derivative'")["estimate"]
    assert moved.isna().tolist() == [True, False] * 2 and "moves the value 1" in " ".join(result.warnings)


def test_a_quantile_between_two_atoms_has_an_error_that_spans_them():
    result = law_of(one_step("10 * (x > 0)"), {"samples": 2**14, "sampler": "random"}, quantiles=0.5)
    assert result.summary["std_error"].item() == pytest.approx(5) and "which side" in result.warnings[0]


@pytest.mark.parametrize(("index", "message"), [(0.9, "no mean"), (1.5, "no variance"), (3, "")])
def test_heavy_tails_are_told(index, message):
    result = law_of(one_step(f"u^(-1 / {index})", u="uniform()"), shortfalls=0.9)
    assert [message in text for text in result.warnings] == [True] * bool(message)
    assert result.summary["std_error"].isna().item() == (index < 1)


def test_a_total_of_lagged_inputs_is_normal():
    model = one_step("a + x + t * lag(x) + time") | {"per_subject": {"a": "normal(sd=0.5)"}}

    def law(t):
        return stats.norm(6, np.sqrt(2.25 + 1 + t**2 + 2 * (1 + t) ** 2))

    exact = {
        ("cdf", ""): law(0.5).cdf(9),
        ("density", ""): law(0.5).pdf(9),
        ("quantile", ""): law(0.5).ppf(0.9),
    }
    exact["cdf_derivative", "t"] = slope(lambda t: law(t).cdf(9), 0.5)
    exact["quantile_derivative", "t"] = slope(lambda t: law(t).ppf(0.9), 0.5)
    assert_rows(
        law_of(model, horizon=3, measure={"total": "output"}, at=9, quantiles=0.9, wrt="t"), exact, 0.04
    )


@pytest.mark.parametrize("name", ["conditional", "glr"])
def test_a_threshold_moves_a_binomial_share(name):
    """Sums of tenths differ in their last digits, and are one value all the same."""

    def masses(t):
        return stats.binom(10, NORMAL.sf(t)).pmf([3, 6])

    keys = {"horizon": 10, "measure": {"share": {"mean": "output"}}, "at": [0.3, 0.6], "wrt": "t"}
    result = law_of(one_step("x > t"), {"name": name, **AUTO}, **keys)
    assert_rows(result, {("mass", ""): masses(0.5), ("mass_derivative", "t"): slope(masses, 0.5)}, cap=0.07)
    assert set(result.summary["measure"]) == {"share"}


def test_a_run_length_is_geometric():
    steps = np.arange(200)

    def shortfall(t):
        return tail_measures(steps, stats.geom(NORMAL.sf(t)).pmf(steps), 0.9)[1]

    result = law_of(one_step("x"), measure={"first_passage": "output > t"}, at=3, shortfalls=0.9, wrt="t")
    exact = {("cdf_derivative", "t"): slope(lambda t: 1 - NORMAL.cdf(t) ** 3, 0.5)}
    assert_rows(
        result,
        exact | {("shortfall", ""): shortfall(0.5), ("shortfall_derivative", "t"): slope(shortfall, 0.5)},
    )


def test_the_steady_wait_flows_out_of_its_atom():
    """P(wait > z) = t exp(−(1 − t) z)."""
    model = one_step("max(0, previous + work - gap)", work="exponential(rate=1)", gap="exponential(rate=t)")
    result = law_of(model | {"initial": 0}, measure={"steady": "output"}, at=[0, 1], quantiles=0.9, wrt="t")
    exact = {("mass", ""): 0.5, ("density", ""): [0.25, 0.25 * np.exp(-0.5)], ("quantile", ""): 2 * np.log(5)}
    exact |= {("cdf_derivative", "t"): [-1, -1.5 * np.exp(-0.5)], ("mass_derivative", "t"): -1}
    assert_rows(result, exact, cap=0.15)


def test_a_density_is_not_smoothed_across_a_jump_or_a_gap():
    generator = np.random.default_rng(1)
    values = generator.random((32, 4000)) * generator.choice([1, 2], (32, 4000))
    values += 5 * (values > 1.5)
    found = TalliedLaw([Outcomes(x, np.ones((1, len(x)))) for x in values]).density(
        np.array([0.99, 1.05, 3, 6.7])
    )
    error = jackknife_error(found)[0]
    assert (np.abs(found[0, 0] - [0.75, 0.25, 0, 0.25]) <= 4.5 * error).all() and error.max() < 0.1


@given(
    st.lists(st.tuples(st.integers(-5, 5), st.floats(0.01, 1)), min_size=1, max_size=8),
    st.floats(0.011, 0.989),
)
def test_an_exact_law_agrees_with_the_definitions(atoms, level):
    values, chances = np.array(atoms, dtype=float).T
    law, levels = TalliedLaw([Outcomes(values, chances[None])]), np.array([level])
    quantile, shortfall = law.quantile(levels).item(), law.shortfall(levels).item()
    assert shortfall == pytest.approx(tail_measures(values, chances / chances.sum(), level)[1], abs=1e-8)
    below, reached = law.cdf(np.array([quantile - 0.5, quantile])).ravel()
    assert below < level <= reached + 1e-9


def test_the_figure_leaves_out_what_has_no_variance_and_breaks_a_density_at_its_edge():
    model = one_step("x", x="exponential(rate=t)")
    (chart,) = draw(law_of(model, at={"from": -1.05, "to": 3, "step": 0.2}, quantities="density"))
    assert [len(line.get_xdata()) for line in chart.figure.axes[0].lines] == [6, 15]


def test_pooled_replications_show_no_bias_at_a_kink_of_the_density():
    model = {"parameters": {"w": 1}, "inputs": {"u": "uniform(0, w)"}, "output": "u"}
    keys = {"horizon": 2, "measure": {"total": "output"}, "at": [1], "quantities": ["density"]}
    estimator = {"name": "auto", "samples": 1 << 14}
    result = result_of("distribution", model, estimator=estimator, replications=100, **keys)
    (row,) = result.summary.itertuples()
    assert abs(row.estimate - 1) < 3 * row.std_error < 0.025
