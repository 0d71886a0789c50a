"""What a sample does not show: a mean that is infinite, a branch that is never taken, a late jump, a bias."""

import numpy as np
import pytest
from gradients.cases import NORMAL, Phi, build, phi
from scipy import optimize, stats

import glrsim
from glrsim import InputError, NotApplicableError
from glrsim.numerics.differences import least_error

X, UNIT = {"x": NORMAL}, "exponential(rate=1)"


def config(output, inputs=X, t=1.0, samples=20_000, model=None, **keys):
    model = {"parameters": {"t": t}, "inputs": inputs, "output": output, **(model or {})}
    return {"task": "sensitivity", "model": model, "estimator": {"samples": samples}, **keys}


def run(settings):
    return glrsim.run({**settings, "seed": 1}, jobs=1)


def stopped(output, t=5.5, p=0.25, **inputs):
    inputs = {**X, "ends": f"bernoulli(p={p})", **inputs}
    return config(output, inputs, t, 5_000, until="ends", measure={"total": "output"})


def steady(output, inputs, move, t=1.0, initial=0):
    state = {"y": {"initial": initial, "next": move}}
    return config(output, inputs, t, 200_000, {"state": state}, measure={"steady": "output"})


def queue(work, output="y", t=0.2):
    return steady(output, {"gap": "exponential(rate=t)", "work": work}, "max(0, y + work - gap)", t)


def assert_near(settings, row, exact, most_error):
    found = run(settings).summary.iloc[row]
    assert abs(found.estimate - exact) <= 4 * found.std_error + 1e-7
    assert found.std_error <= most_error


@pytest.mark.parametrize(
    ("output", "law"),
    [
        ("t * x", "pareto(shape=1)"),
        ("t * x^2", "student_t(df=2)"),
        ("t * exp(x)", "lognormal()"),
        ("t / (1 - x)", "uniform()"),
        ("t / x", "gamma(shape=0.9)"),
        ("1000 + 1 / abs(x - t)", NORMAL),
        ("tan(x + t)", NORMAL),
        ("t / x", "poisson(15)"),
        ("t / x", NORMAL),
        ("t * 2^x", "geometric(p=0.5)"),
        ("t * x", "compound(count=poisson(mean=2), size=pareto(shape=0.8))"),
    ],
)
def test_a_heavy_tail_or_a_pole_leaves_no_mean(output, law):
    with pytest.raises(NotApplicableError, match=r"mean is infinite.*'x'"):
        build(config(output, {"x": law}))


@pytest.mark.parametrize(
    ("output", "law", "exact"),
    [
        ("t * x", "pareto(shape=2.5)", 5 / 3),
        ("t * x", "lognormal(sigma=2)", np.exp(2)),
        ("t * min(x, 100)", "pareto(shape=0.5)", 19),
        ("t / x", "gamma(shape=3)", 0.5),
        ("t * x^-0.4", "uniform()", 5 / 3),
        ("t * sin(x) / x", NORMAL, np.sqrt(np.pi / 2) * (2 * Phi(1) - 1)),
    ],
)
def test_a_finite_mean_is_answered(output, law, exact):
    assert_near(config(output, {"x": law}), 0, exact, 0.05 * exact)


@pytest.mark.parametrize(
    "settings",
    [
        queue("pareto(shape=2.8)", "y^2"),
        config("t * lag(x)^2", {"x": "pareto(shape=1.8)"}, horizon=5, measure={"final": "output"}),
        steady("y", X, "t + (0.5 + 0.55 * x^2) * y"),
        config("t * 2^time", {"ends": "bernoulli(p=0.5)"}, until="ends", measure={"final": "output"}),
    ],
)
def test_a_recursion_can_make_a_mean_infinite(settings):
    with pytest.raises(NotApplicableError, match="mean is infinite"):
        build(settings)


@pytest.mark.parametrize(
    ("output", "law"), [("t * exp(x * y)", NORMAL), ("t / (x^2 + y^2)", NORMAL), ("t / (x + y)^2", UNIT)]
)
def test_two_inputs_together_may_leave_no_mean(output, law):
    with pytest.raises(NotApplicableError, match=r"mean is infinite.*'x' and.*'y'"):
        build(config(output, {"x": law, "y": law}))
    build(config(f"sqrt({output})", {"x": law, "y": law}))


def test_a_finite_mean_that_no_long_run_reaches_is_refused():
    with pytest.raises(NotApplicableError, match="too rare for any run"):
        build(queue("pareto(shape=2.2)"))


def test_a_recursion_with_a_finite_mean_is_answered():
    build(queue("pareto(shape=2.8)"))
    assert_near(steady("y", X, "t + (0.8 + 0.1 * x^2) * y"), 0, 10, 0.1)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (stopped("t + 1e9 * k", k="poisson(mean=1e-8)"), "value of 'k'.*too rare"),
        (stopped("t + 1000 * y + 1e7 * max(x - t, 0)", y=NORMAL), "too rare.*the derivative"),
        (stopped("t + 1e9 * logistic(30 * (x - t))"), "too rare"),
        (stopped("t + 1e8 * (time > 700)", p=0.02), "time - 700.*too rare"),
        (queue(UNIT, "y + 1e9 * (y > 25)"), "too rare"),
        (steady("t * (1 + y) * e", {**X, "e": UNIT}, "if(y == 1, x < 5.5, x > 6)", initial=1), "regime"),
    ],
)
def test_a_rare_branch_that_matters_is_refused(settings, cause):
    with pytest.raises(NotApplicableError, match=cause):
        run(settings)


@pytest.mark.parametrize(
    ("settings", "exact"),
    [
        (stopped("max(0, t + x)"), 22),
        (stopped("t + 1e9 * max(x - t, 0)", 8.5), 34),
        (queue(UNIT, "min(y, 25)"), 0.25),
        (steady("t * y + 1e12 * (lag(y) > 1.02)", {"u": "uniform()"}, "u"), 0.5),
        (steady("t * (1 + y) * e", {**X, "e": UNIT}, "if(y == 1, x < 2, x > 5.5)"), 1),
    ],
)
def test_a_harmless_rare_branch_is_not(settings, exact):
    assert_near(settings, 0, exact, 0.02 * exact)


def test_a_rare_subject_and_a_steady_law_with_a_rare_regime_are_refused():
    rare = stopped("t * (1 + 1e9 * bad) + x")
    rare["model"]["per_subject"] = {"bad": "bernoulli(p=1e-8)"}
    with pytest.raises(NotApplicableError, match="start of a path"):
        run(rare)
    regime = steady("t * (1 + y) * e", {**X, "e": UNIT}, "if(y == 1, x < 5.5, x > 6)", initial=1)
    with pytest.raises(NotApplicableError, match="regime"):
        run(regime | {"task": "distribution", "at": [1], "wrt": []})


def test_an_optimum_is_not_that_of_a_sample_without_its_rare_losses():
    keys = {"task": "optimize", "estimator": "auto", "over": {"t": {"bounds": [1, 10]}}}
    loss = "t + 1e7 * max(x - t, 0)"
    assert_near(config(loss, t=3, minimize="mean(output)") | keys, 0, stats.norm.isf(1e-7), 0.01)
    with pytest.raises(NotApplicableError, match="too rare"):
        run(stopped(loss, 3) | keys | {"minimize": "mean(measure)", "estimator": {"samples": 8192}})


def test_a_jump_counts_however_late_or_seldom_it_is_open():
    once = config("(time == 90) * (x - t) / abs(x - t)", t=0.5, horizon=100, measure={"total": "output"})
    assert_near(once, 1, -2 * phi(0.5), 0.01)
    # The jump is within the draws' reach only from about step 280 on.
    steps = np.arange(1, 1000)
    exact = -2 * 0.995 ** (steps - 1) @ phi(0.5 + 33 - steps / 10)
    assert_near(stopped("tanh(1e9 * (x + time / 10 - 33 - t))", 0.5, 0.005), 1, exact, 0.4)


def prices(output, length, **keys):
    return config(output, {"k": "poisson(mean=0.4)"}, model={"let": {"p": list(range(length))}}, **keys)


def test_a_position_that_rarely_leaves_its_vector_is_refused():
    with pytest.raises(InputError, match="a position in 'p' reaches 8"):
        build(prices("t * p[k + 1]", 7))
    assert_near(prices("t * p[k + 1]", 17), 0, 0.4, 0.01)
    assert_near(prices("t * if(k < 7, p[k + 1], k)", 7), 0, 0.4, 0.01)


def test_a_position_that_the_run_finds_outside_is_refused():
    late = config("t * p[time]", {"ends": "bernoulli(p=0.2)"}, 1, 1e6, {"let": {"p": list(range(52))}})
    with pytest.raises(InputError, match=r"position.* 'p'"):
        run(late | {"until": "ends", "measure": {"total": "output"}})
    series = {"task": "simulate", "model": prices("p[k + 1]", 6)["model"], "data": {"simulate": 2_000_000}}
    with pytest.raises(InputError, match=r"position.* 'p'"):
        run(series)


def test_a_parabola_is_solved_beside_its_turning_point():
    roots = 3 + np.array([-1, 1]) * np.sqrt(6 * 0.01)
    assert_near(config("x - x^2 / 6 > t", t=1.49), 1, -(phi(roots) / abs(1 - roots / 3)).sum(), 1e-9)


@pytest.mark.parametrize("t", [1.4, 1.468, 1.4712])
def test_the_bias_of_a_difference_that_auto_takes_is_in_its_error(t):
    roots = np.array([optimize.brentq(lambda x: x * np.exp(-x / 4) - t, *ends) for ends in ((0, 4), (4, 20))])
    exact = np.exp(t) - 1000 * (stats.norm.pdf(roots) / abs(t / roots - t / 4)).sum()
    settings = config("exp(t) + 1000 * (x * exp(-x / 4) > t)", t=t, samples=100_000)
    assert_near(settings, 1, exact, 0.15 * abs(exact))


def test_differences_that_do_not_settle_have_no_bound_on_their_bias():
    errors, is_dominated = np.array([0.01, 0.02, 0.04]), np.zeros(3, dtype=bool)
    assert least_error(np.array([1, 2, 4]), errors, is_dominated)[1] == np.inf
    assert least_error(np.array([1, 1.01, 0.98]), errors, is_dominated) == (0, 0)


def test_a_jump_in_a_product_has_a_part_for_each_factor():
    settings = config("x * lag(x) > x", {"x": "normal(mean=t)"}, horizon=2, measure={"final": "output"})

    def mean(t):
        return Phi(t) * Phi(t - 1) + Phi(-t) * Phi(1 - t)

    assert_near(settings, 1, (mean(1.001) - mean(0.999)) / 0.002, 0.02)


@pytest.mark.parametrize("law", ["normal(mean=1)", "lognormal()"])
def test_a_surface_may_be_a_product_only_for_some_counts(law):
    inputs = {"x": law, "y": "normal(mean=t)", "n": "bernoulli(p=0.5)"}
    exact = phi(1) * (2 * Phi(1) - 1 if law.startswith("normal") else 1) / 2
    assert_near(config("x * y > 1e9 * n", inputs), 1, exact, 0.01)


@pytest.mark.parametrize(
    "output", ["(1 - n) * x >= x", "(y < 0) * x >= x", "n * (x + 0.1 * y) >= x + 0.1 * y"]
)
def test_a_value_ties_with_itself_times_one(output):
    inputs = {"x": "normal(t, 1.7)", "y": NORMAL, "n": "bernoulli(p=0.5)"}
    assert_near(config(output, inputs, 0.3), 0, (1 + Phi(-0.3 / 1.7)) / 2, 0.005)


def test_one_pivot_cannot_hold_two_jumps_still():
    inputs = {"x": "truncated(normal(mean=0.35, sd=0.52), below=-1, above=2)"}
    with pytest.raises(NotApplicableError, match="singular"):
        build(config("1.96 * x <= x or x < t", inputs, 0.6) | {"estimator": "glr"})


def test_rounding_is_not_taken_for_a_jump_that_a_tiny_step_still_sees():
    def settings(unit):
        state = {"s": {"initial": 0.363, "next": "min(s, 1.65 * x)"}}
        inputs, keys = {"x": f"gev(loc=t / {unit}, c=0.587)"}, {"horizon": 2, "measure": {"mean": "output"}}
        return config("1000 * (ceil(s) + 1.54 * x)", inputs, -0.357 * unit, 65_536, {"state": state}, **keys)

    # The slope of ceil(s) adds the densities with which the least draw so far passes each whole number.
    law, levels = stats.genextreme(0.587, -0.357), -np.arange(200) / 1.65
    exact = 1540 + 500 * law.pdf(levels) @ (1 + 2 * law.sf(levels))
    estimate, error = 1e9 * run(settings(1e9)).summary.loc[1, ["estimate", "std_error"]]
    assert abs(estimate - exact) < 4 * error < 200


def test_a_count_that_is_not_above_zero_need_not_be_below_it():
    inputs = {"n": "poisson(mean=1)", **X}
    settings = config("x + (n > 1) + 3 * (n < 1) > t", inputs) | {"estimator": "conditional"}
    assert_near(settings, 1, -(phi(2) + phi(1) + (np.e - 2) * phi(0)) / np.e, 0.01)
    settings["model"]["output"] = "if(n > 1, x, if(n < 1, 2 * x, 3 * x)) > t"
    assert_near(settings, 1, -(phi(1 / 2) / 2 + phi(1 / 3) / 3 + (np.e - 2) * phi(1)) / np.e, 0.01)
