"""Models on which a plain derivative along the path is confidently wrong."""

from math import exp

import numpy as np
import pytest
from gradients.cases import EXP, NORMAL, Case, Phi, build, derivatives, phi
from scipy import integrate, special, stats

import glrsim
from glrsim import NotApplicableError

X = {"x": NORMAL}
AUTO = {"name": "auto", "samples": 40_000}


def config(output, t=0.5, inputs=X, estimator=AUTO, state=None, **run):
    return Case(inputs, output, t, Phi, "", {"state": state} if state else {}, run).config(estimator)


def run(settings):
    return glrsim.run({**settings, "seed": 1}, jobs=1)


def assert_right(settings, exact, most_error):
    result = run(settings)
    (row,) = derivatives(result.summary).itertuples()
    assert abs(row.estimate - exact) <= 4 * row.std_error + 1e-7
    assert row.std_error <= most_error
    assert not result.warnings
    return result


def slope_of_shift(function, t=0.5, breaks=(0,)):
    """d/dt E[function(x − t)] for a standard normal x, with the derivative taken on the density."""
    return integrate.quad(lambda u: -function(u) * (u + t) * phi(u + t), -9, 9, points=breaks, limit=200)[0]


HIDDEN = {
    "atan(tan(x - t))": lambda u: np.arctan(np.tan(u)),
    "tanh(tan(x - t + pi / 2))": lambda u: np.tanh(-1 / np.tan(u)),
    "atan(1 / (x - t))": lambda u: np.arctan(1 / u),
    "logistic((x - t)^-3)": lambda u: special.expit(u**-3),
    "min(exp(1 / (x - t)), 5)": lambda u: np.exp(min(1 / u, np.log(5))),
    "(x - t) / sqrt((x - t)^2 + (x - t)^4)": lambda u: np.sign(u) / np.hypot(1, u),
    "log(abs(x - t))": lambda u: np.log(abs(u)),
    "t + tanh(1e9 * (x - t))": lambda u: np.sign(u) - u,
    "t + logistic(1e7 * (x - t))": lambda u: (u > 0) - u,
    "t + min(max(1e9 * (x - t), 0), 1)": lambda u: (u > 0) - u,
    "(x - t) % 1": lambda u: u % 1,
    "round(x - t)": np.round,
    "sign(x - t)": np.sign,
}


@pytest.mark.parametrize("output", HIDDEN)
def test_a_pole_or_a_steep_ramp_is_a_jump(output):
    breaks = np.concatenate([np.arange(-8, 8, 0.5), np.arange(-5, 6) * np.pi / 2])
    assert_right(config(output), slope_of_shift(HIDDEN[output], breaks=breaks), 0.01)
    with pytest.raises(NotApplicableError, match=r"Use .*glr"):
        build(config(output, estimator="ipa"))


@pytest.mark.parametrize(
    "output",
    ["exp(-1 / (x - t)^2)", "tanh(20 * (x - t))", "tan(tanh(x - t))", "if(x > t, 1 / (1 + x - t), 1)"],
)
def test_ipa_stays_where_nothing_jumps(output):
    build(config(output, estimator="ipa"))


@pytest.mark.parametrize(
    ("law", "output"), [("student_t(df=1)", "tanh(x - t)"), ("normal(10, 1)", "1 / (x + t)")]
)
def test_a_heavy_tail_or_a_pole_out_of_reach_is_no_jump(law, output):
    build(config(output, inputs={"x": law}, estimator="ipa"))


def test_a_pole_in_the_law_of_an_input():
    settings = config("y", inputs={**X, "y": "normal(atan(1 / (x - t)), 1)"})
    assert_right(settings, slope_of_shift(HIDDEN["atan(1 / (x - t))"]), 0.01)


@pytest.mark.parametrize("ordinary", ["t", "t * (1 + x / 10)"])
def test_auto_reaches_a_rare_loss_and_ipa_warns_of_it(ordinary):
    output, t = f"{ordinary} - 1e8 * max(x - t, 0)", 5.3
    result = assert_right(config(output, t), 1 + 1e8 * Phi(-t), 0.3)
    mean = result.summary.iloc[0]
    assert abs(mean.estimate - t + 1e8 * (phi(t) - t * Phi(-t))) < 4 * mean.std_error < 0.2
    (warning,) = run(config(output, t, estimator={**AUTO, "name": "ipa"})).warnings
    assert "too rare" in warning
    assert "Use auto" in warning


def test_auto_reaches_a_rare_event_that_many_steps_make():
    state = {"y": {"initial": 0, "next": "y + x"}}
    settings = config(
        "t - 1e8 * max(y - 5 * t, 0)", 5.5, state=state, horizon=25, measure={"final": "output"}
    )
    assert_right(settings, 1 + 5e8 * Phi(-5.5), 0.5)


def test_a_variance_of_zero_wins_only_if_the_tails_agree():
    def first(output):
        (decision,) = build(config(output, 5, {"x": "normal(t, 1)"})).plans["auto"].decisions
        return decision.trial.method

    assert first("x + 1e3 * max(x - 10, 0)") == "lr"
    assert first("x + 1e3 * max(x - 100, 0)") == "ipa"


def stock(initial):
    state = {"y": {"initial": initial, "next": "if(y - d < t, 3, y - d)"}}
    return config("y", 1, {"d": EXP}, state=state, horizon=2, measure={"final": "output"})


def test_a_stock_that_starts_at_its_level_has_a_derivative():
    # It is restored at once. The second step then leaves 3 − d, or 3 again if d > 3 − t.
    assert_right(stock("t"), 2 * exp(-2), 0.001)


@pytest.mark.parametrize(
    "settings",
    [
        stock(1),
        config("(x > t) * (x > t^2)", 1),
        config("t < x < 2 - t", 1, estimator="glr"),
        config("k", 0, {"u": "uniform()", "k": "binomial(n=3, p=t * u)"}),
    ],
)
def test_a_corner_of_the_mean_is_refused(settings):
    with pytest.raises(NotApplicableError, match=r"no derivative.*scheme: forward"):
        build(settings)


def test_jumps_that_only_meet_make_no_corner():
    assert_right(config("(x > t) + (x > t^2)", 1), -3 * phi(1), 0.01)


def test_finite_differences_refuse_a_corner():
    output = "x + tanh(x) < t and x + tanh(x) < t^2"
    build(config(output, 0.6))
    with pytest.raises(NotApplicableError, match="seems to have no derivative"):
        build(config(output, 1))


def test_a_chaotic_recursion_gets_no_pathwise_derivative():
    def settings(estimator):
        state = {"y": {"initial": 0.25, "next": "t * sin(2 * y) + x / 4"}}
        return config("y^2", 3, X, estimator, state, horizon=40, measure={"final": "output"})

    def mean(t):
        grid = np.linspace(-5, 5, 1001)
        move = stats.norm.pdf(grid, t * np.sin(2 * grid)[:, None], 0.25) * (grid[1] - grid[0])
        law = stats.norm.pdf(grid, t * np.sin(0.5), 0.25) * (grid[1] - grid[0])
        for _ in range(39):
            law = law @ move
        return law @ grid**2

    assert_right(settings(AUTO), (mean(3.001) - mean(2.999)) / 0.002, 0.4)
    with pytest.raises(NotApplicableError, match=r"part exponentially.*Use glr"):
        build(settings("ipa"))


@pytest.mark.parametrize(
    ("inputs", "output", "t", "exact"),
    [
        ({"k": "binomial(n=10, p=t)"}, "k^2", 0.3, 10 + 180 * 0.3),
        ({"k": "negative_binomial(size=t, mean=2)"}, "k == 0", 2, (0.5 - np.log(2)) / 4),
        ({"g": "exponential(mean=t)", "k": "poisson(mean=t * g)"}, "k", 2, 4),
        ({"m": "poisson(4)", "k": "binomial(n=m, p=t)"}, "k == 0", 0.3, -4 * exp(-1.2)),
    ],
)
def test_counts_with_any_arguments(inputs, output, t, exact):
    assert_right(config(output, t, inputs), exact, 0.08 * abs(exact))
    assert_right(config(output, t, inputs, {**AUTO, "name": "glr"}), exact, 0.08 * abs(exact))
    with pytest.raises(NotApplicableError):
        build(config(output, t, inputs, "ipa"))


def test_a_number_of_trials_has_no_derivative():
    state = {"left": {"initial": "n", "next": "left - k"}}
    settings = config(
        "left", 0.1, {"k": "binomial(n=left, p=t)"}, state=state, horizon=3, measure={"final": "output"}
    )
    settings["model"]["parameters"]["n"] = 20
    assert_right(settings, -20 * 3 * 0.9**2, 0.5)
    assert "'n' is left out" in build(settings).notes[0]
    with pytest.raises(NotApplicableError, match="whole number"):
        build({**settings, "wrt": "n", "estimator": "fd"})


def nested(depth, output):
    """Each level uses the one before twice, so the output written out doubles with each."""
    inputs = {f"{name}{k}": "beta(2, 3)" for k in range(depth + 1) for name in "ab"}
    levels = {f"x{k + 1}": f"a{k} * t * (1 - x{k}) + (1 - t * b{k}) * x{k}" for k in range(depth)}
    model = {"parameters": {"t": 0.7}, "inputs": inputs, "let": {"x0": f"a{depth}", **levels}}
    return {**model, "output": output.format(f"x{depth}")}


def test_auto_stops_at_a_sound_estimator_of_a_large_model():
    task = build({"task": "sensitivity", "model": nested(4, "{} < 0.4")})
    (decision,) = task.plans["auto"].decisions
    assert decision.trial.method == "conditional"
    assert "not tried" in decision.choice.refusals["glr"]
    assert len(task.explain(latex=False)) < 5_000


def test_a_chains_default_step_leaves_no_visible_bias():
    transitions = [
        {"to": "state + 1", "rate": "birth * state", "when": "state < 80"},
        {"to": "state - 1", "rate": "death * state", "when": "state > 0"},
    ]
    model = {
        "kind": "ctmc",
        "parameters": {"birth": 1, "death": 1.2},
        "states": {"from": 0, "to": 80},
        "transitions": transitions,
        "initial": 5,
    }
    settings = {"task": "sensitivity", "model": model, "horizon": 3, "measure": {"final": "state"}}
    rows = derivatives(run({**settings, "estimator": {"name": "fd", "samples": 1e5}}).summary)
    for row, sign in zip(rows.itertuples(), (1, -1), strict=True):
        exact = sign * 15 * exp(-0.6)  # the mean is 5 exp(3 (birth − death))
        bias = exact * (np.sinh(1.5 * row.step) / (1.5 * row.step) - 1)
        assert abs(bias) < row.std_error / 3 < 0.04
        assert abs(row.estimate - exact) < 4 * row.std_error
