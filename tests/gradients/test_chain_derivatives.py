"""Each of Glynn's six process classes, against means worked out here and differenced numerically."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats

LR = {"name": "lr", "samples": 80_000}


@pytest.fixture
def check(run):
    def check(model, mean, estimators=(LR, "exact"), cap=0.04, wrt=None, **keys):
        values = model["parameters"]
        truth = [mean(**values)]
        for name in wrt or values:
            above, below = (mean(**{**values, name: values[name] + h}) for h in (1e-5, -1e-5))
            truth.append((above - below) / 2e-5)
        summary = run("sensitivity", model, estimator=list(estimators), wrt=wrt, **keys).summary
        assert summary["estimator"].nunique() == len(estimators)
        for label, rows in summary.groupby("estimator"):
            slack = 5e-3 if label.startswith("fd") else 2e-6
            assert (abs(rows["estimate"] - truth) <= 4 * rows["std_error"] + slack * np.abs(truth)).all(), (
                label
            )
            assert (rows["std_error"] <= cap * np.abs(truth)).all(), label
        return summary

    return check


def generator(arrival, service):
    moves = np.diag([arrival] * 4, 1) + np.diag([service] * 4, -1)
    return moves - np.diag(moves.sum(1))


def test_dtmc_with_labels_a_random_start_and_a_parameter_in_the_measure(check):
    model = {
        "kind": "dtmc",
        "parameters": {"p": 0.3, "start": 0.6, "cost": 2.0},
        "states": ["dry", "very wet"],
        "transitions": [
            {"from": "dry", "to": "very wet", "probability": "p"},
            {"from": "dry", "to": "dry", "probability": "1 - p"},
            {"from": "very wet", "to": "dry", "probability": 0.4},
            {"from": "very wet", "to": "state", "probability": 0.6},
        ],
        "initial": {"dry": "start", "very wet": "1 - start"},
    }

    def mean(p, start, cost):
        laws = [[start, 1 - start] @ np.linalg.matrix_power([[1 - p, p], [0.4, 0.6]], k) for k in range(6)]
        return sum(cost**2 * law[1] for law in laws[:5]) + p * laws[5][0]

    measure = {"integral": "cost^2 * (state == 'very wet')", "final": "p * (state == dry)"}
    check(
        model,
        mean,
        (LR, "exact", {"name": "fd", "scheme": "second_order", "step": 0.05, "samples": 200_000}),
        horizon=5,
        measure=measure,
    )


@pytest.mark.parametrize("horizon", [6, None])
def test_dtmc_that_depends_on_time(check, horizon):
    model = {
        "kind": "dtmc",
        "parameters": {"a": 0.2},
        "let": {"hazard": "1 - exp(-a * age)", "age": "1 + time / 4"},
        "states": [1, 2, "failed"],
        "transitions": [
            {"from": 2, "to": "failed", "probability": "hazard"},
            {"from": 2, "to": 2, "probability": "1 - hazard"},
        ],
        "initial": 2,
    }

    def mean(a):
        return sum(math.exp(-a * sum(1 + t / 4 for t in range(k))) for k in range(horizon or 200))

    check(model, mean, horizon=horizon, measure={"first_passage": "state != 2"})


def test_ctmc_over_a_horizon(check, queue):
    def mean(arrival, service):
        def law(t):
            return linalg.expm(generator(arrival, service) * t)[0]

        return law(6)[2:].sum() + integrate.quad(lambda t: law(t) @ np.arange(5), 0, 6)[0]

    estimators = (LR, {**LR, "baseline": False}, {"name": "fd", "samples": 50_000}, "exact")
    summary = check(queue, mean, estimators, horizon=6, measure={"final": "state >= 2", "integral": "state"})
    errors = summary[summary["quantity"] == "derivative"].groupby("estimator", sort=False)["std_error"].sum()
    assert errors.iloc[0] < errors.iloc[1]


def test_ctmc_first_passage(check, queue):
    def mean(arrival, service):
        return np.linalg.solve(-generator(arrival, service)[:3, :3], np.ones(3))[0]

    check(queue, mean, measure={"first_passage": "state == 3"})


def test_discounting_up_to_a_stop(check, queue):
    def mean(arrival, service, r):
        rates = generator(arrival, service)
        return np.linalg.solve(r * np.eye(2) - rates[:2, :2], np.arange(2) + 3 * rates[:2, 2])[0]

    queue["parameters"]["r"] = 0.1
    measure = {"integral": "state * exp(-r * time)", "final": "3 * exp(-r * time)"}
    check(queue, mean, until="state == 2", measure=measure, cap=0.08)


def test_ctmc_that_depends_on_time(check):
    model = {
        "kind": "ctmc",
        "parameters": {"base": 1.0, "swing": 0.8, "leave": 0.5},
        "states": {"from": 0, "to": 25},
        "transitions": [
            {"to": "state + 1", "rate": "base + swing * sin(2 * time)", "when": "state < 25 and time < 1.7"},
            {"to": "state - 1", "rate": "leave * state"},
        ],
        "initial": 0,
    }

    def mean(base, swing, leave):  # of an infinite-server queue
        return integrate.quad(lambda t: (base + swing * math.sin(2 * t)) * math.exp(leave * (t - 3)), 0, 1.7)[
            0
        ]

    check(
        model, mean, (LR, {**LR, "importance": {"base": 1.3}}, "exact"), horizon=3, measure={"final": "state"}
    )


def test_a_rate_that_is_infinite_at_time_zero(check):
    model = {
        "kind": "ctmc",
        "parameters": {"k": 0.6},
        "states": ["up", "down"],
        "transitions": [{"from": "up", "to": "down", "rate": "k * time^(k - 1)"}],
        "initial": "up",
    }
    check(model, lambda k: math.exp(-(3**k)), horizon=3, measure={"final": "state == up"})


def test_semi_markov_with_every_family(check):
    model = {
        "kind": "semi_markov",
        "parameters": {
            "p": 0.3,
            "k": 0.7,
            "s": 1.5,
            "mu": 0.1,
            "sigma": 0.6,
            "g": 0.8,
            "r": 0.9,
            "a": 0.5,
            "b": 0.6,
        },
        "states": [0, 1, 2, 3, 4, 5, 6],
        "holding": {
            0: "weibull(shape=k, scale=s)",
            1: "lognormal(mu=mu, sigma=sigma)",
            2: "gamma(shape=g, rate=r)",
            3: "beta(a=a, b=b)",
            4: "uniform(low=0.1, high=0.3)",
            5: 0.25,
        },
        "transitions": [
            {"to": "state + 1", "when": "state < 5"},
            {"from": 5, "to": 4, "probability": "p"},
            {"from": 5, "to": 6, "probability": "1 - p"},
        ],
        "initial": 0,
    }

    def mean(p, k, s, mu, sigma, g, r, a, b):
        return s * math.gamma(1 + 1 / k) + math.exp(mu + sigma**2 / 2) + g / r + a / (a + b) + 0.45 / (1 - p)

    tilted = {
        "p": 0.35,
        "k": 0.65,
        "s": 1.7,
        "mu": 0.2,
        "sigma": 0.65,
        "g": 0.75,
        "r": 0.8,
        "a": 0.45,
        "b": 0.55,
    }
    estimators = (
        {**LR, "samples": 200_000},
        {**LR, "samples": 200_000, "importance": tilted, "baseline": True},
    )
    check(model, mean, estimators, cap=0.08, measure={"first_passage": "state == 6"})


def test_gsmp_whose_clocks_run_on_in_an_open_range(check):
    model = {
        "kind": "gsmp",
        "parameters": {"arrival": 12.0, "shape": 2.0, "scale": 3.0},
        "states": {"from": 0},
        "events": {
            "arrive": {"clock": "exponential(rate=arrival)"},
            "leave": {"clock": "weibull(shape=shape, scale=scale)", "copies": "state"},
        },
        "transitions": [{"event": "arrive", "to": "state + 1"}, {"event": "leave", "to": "state - 1"}],
        "initial": 0,
    }

    def mean(arrival, shape, scale):  # M/G/∞, whose paths outgrow the states first enumerated
        def present(t):
            return arrival * integrate.quad(stats.weibull_min(shape, scale=scale).sf, 0, t)[0]

        return (
            present(3)
            + integrate.fixed_quad(np.vectorize(lambda t: present(t) * math.exp(-t)), 0, 3, n=12)[0]
        )

    measure = {"final": "state", "integral": "state * exp(-time)"}
    check(model, mean, ({**LR, "samples": 25_000},), cap=0.15, horizon=3, measure=measure)


def test_importance_sampling_of_a_rare_overflow(check, queue):
    queue |= {"states": {"from": 0, "to": 40}, "initial": 1}
    queue["transitions"][0]["when"] = "state < 40"

    def mean(arrival, service):
        return (service / arrival - 1) / ((service / arrival) ** 40 - 1)

    swapped = {"name": "lr", "samples": 20_000, "importance": {"arrival": 0.7, "service": 0.4}}
    check(
        queue, mean, (swapped, "exact"), until="state == 0 or state == 40", measure={"final": "state == 40"}
    )


def test_epidemic_whose_grid_has_corners_that_cannot_be_reached(check):
    model = {
        "kind": "ctmc",
        "parameters": {"beta": 1.5, "gamma": 1.0},
        "states": {"S": {"to": 2}, "I": {"to": 3}},
        "transitions": [
            {"to": {"S": "S - 1", "I": "I + 1"}, "rate": "beta * S * I"},
            {"to": {"I": "I - 1"}, "rate": "gamma * I"},
        ],
        "initial": {"S": 2, "I": 1},
    }

    def mean(beta, gamma):
        spared = gamma / (gamma + 2 * beta)
        return 2 * spared + (1 - spared) * (gamma / (gamma + beta)) ** 2

    check(model, mean, until="I == 0", measure={"final": "S"})


def test_fd_can_change_the_state_space(run):
    keys = {"horizon": 8, "measure": {"final": "state"}}
    means = [
        run("sensitivity", {"name": "mm1k", "parameters": {"capacity": size}}, wrt=[], **keys).summary[
            "estimate"
        ][0]
        for size in (2, 3)
    ]
    model = {"name": "mm1k", "parameters": {"capacity": 2}}
    fd = {"name": "fd", "step": 1, "scheme": "forward", "samples": 50_000}
    row = run("sensitivity", model, wrt="capacity", estimator=fd, **keys).summary.iloc[1]
    assert abs(row["estimate"] - (means[1] - means[0])) < 4 * row["std_error"] < 0.02
