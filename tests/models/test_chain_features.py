"""Features of a chain that a grid in time or a cut of the states could miss."""

import numpy as np
import pytest
from scipy import special

import glrsim

PULSE = "exp(-((time - 1234.5) / {})^2)"


def failing(rate, surge=0.5):
    return {
        "kind": "ctmc",
        "parameters": {"surge": surge},
        "states": ["up", "down"],
        "transitions": [{"from": "up", "to": "down", "rate": rate}],
        "initial": "up",
    }


@pytest.mark.parametrize(
    ("background", "usual", "pulse", "area"),
    [
        ("0.0001", 0.876, PULSE.format(1), np.sqrt(np.pi)),
        ("0", 0, "1000 * exp(-((time - 4380) / 0.001)^2)", np.sqrt(np.pi)),
        (
            "0.0001 * (1 + sin(2 * pi * time / 876))",
            0.876,
            "0.001 * " + PULSE.format(1),
            np.sqrt(np.pi) / 1000,
        ),
        ("0.0001", 0.876, "logistic(50 * (time - 3000)) - logistic(50 * (time - 3002))", 2),
        ("0.0001", 0.876, "100 * (abs(time - 777.77) < 0.005)", 1),
        ("0.0001", 0.876, "100 * max(0, 1 - 1e4 * (time - 777.77)^2)", 4 / 3),
        ("0", 0, "exp(-((time % 2920 - 100) / 0.2)^2)", 0.6 * np.sqrt(np.pi)),
        ("0.0001", 0.876, "1000 * exp(-1000 * time)", 1),
    ],
)
def test_a_narrow_pulse_in_a_rate_is_solved_and_simulated(run, background, usual, pulse, area):
    keys = {"horizon": 8760, "measure": {"final": "state == up"}, "wrt": ["surge"]}
    estimators = ["exact", {"name": "lr", "samples": 50_000}]
    found = run(
        "sensitivity", failing(f"{background} + surge * ({pulse})"), estimator=estimators, **keys
    ).summary
    exact = np.tile(np.exp(-usual - area / 2) * np.array([1, -area]), 2)
    assert (abs(found["estimate"] - exact) <= 4 * found["std_error"] + 1e-7).all(), (found, exact)
    assert (found["std_error"] < 0.01).all()


def test_a_pulse_of_no_height_has_a_derivative_and_one_in_the_measure_counts(run):
    keys = {"horizon": 8760, "wrt": ["surge"], "estimator": "exact"}
    model = failing(f"0.0001 + surge * {PULSE.format(0.1)}", surge=0)
    found = run("sensitivity", model, measure={"final": "state == up"}, **keys).summary
    assert found["estimate"].tolist() == pytest.approx(np.exp(-0.876) * np.array([1, -0.1 * np.sqrt(np.pi)]))
    found = run(
        "sensitivity", failing("surge"), measure={"integral": PULSE.format(0.1)}, **keys | {"wrt": None}
    )
    assert found.summary["estimate"].iloc[0] == pytest.approx(0.1 * np.sqrt(np.pi))


def birth_and_death(birth, death="state"):
    return {
        "kind": "ctmc",
        "parameters": {"a": 5},
        "states": {"from": 0},
        "transitions": [{"to": "state + 1", "rate": birth}, {"to": "state - 1", "rate": death}],
    }


@pytest.mark.parametrize(
    ("birth", "death"),
    [
        ("a + 1000 * state**4 / (state**4 + 200**4)", "state"),
        ("a + 1000 * state**8 / (state**8 + 800**8)", "state"),  # the second level is the less likely
        ("a + 30000 * state**8 / (state**8 + 2000**8)", "state"),  # beyond a valley that underflows
        ("a + 0.01 * state * (state - 1)", "state + 4e-6 * state * (state - 1) * (state - 2)"),
        ("a + 0 * state", "state / (1 + 1000 * state**6 / (state**6 + 200**6))"),
        ("a + 1e9 * (state > 100) * (state < 130)", "state"),
    ],
)
def test_a_second_level_far_beyond_the_first_is_found(run, birth, death):
    def mean(a):
        states = np.arange(40_000.0)
        up, down = eval(birth, {"a": a, "state": states[:-1]}), eval(death, {"state": states[1:]})
        return special.softmax(np.append(0, np.cumsum(np.log(up / down)))) @ states

    found = run("sensitivity", birth_and_death(birth, death), measure={"steady": "state"}).summary
    exact = [mean(5), (mean(5.001) - mean(4.999)) / 0.002]
    assert found["estimate"].tolist() == pytest.approx(exact, rel=1e-5, abs=1e-5)


def test_a_second_level_is_found_through_another_variable(run):
    def gene(ends):
        return {
            "kind": "ctmc",
            "parameters": {"a": 0.5},
            "states": {name: {"from": 0} | ({"to": end} if end else {}) for name, end in ends.items()},
            "transitions": [
                {
                    "to": {"m": "m + 1"},
                    "rate": "a + 20 * p^16 / (p^16 + 52^16)",
                    "when": f"m < {ends['m'] or 1e15}",
                },
                {"to": {"m": "m - 1"}, "rate": "m"},
                {"to": {"p": "p + 1"}, "rate": "0.1 * m", "when": f"p < {ends['p'] or 1e15}"},
                {"to": {"p": "p - 1"}, "rate": "0.01 * p"},
            ],
        }

    cut, whole = (
        run("sensitivity", gene(ends), measure={"steady": "p"}).summary["estimate"].tolist()
        for ends in ({"m": None, "p": None}, {"m": 70, "p": 450})
    )
    assert cut == pytest.approx(whole, rel=1e-6)
    assert cut[0] > 150


def test_a_gene_that_switches_itself_on_stays_on(run):
    model = {
        "kind": "ctmc",
        "parameters": {"a": 5},
        "states": {"on": {"from": 0, "to": 1}, "p": {"from": 0}},
        "transitions": [
            {"to": {"on": 1}, "rate": "1000 * (p / 200)^12", "when": "on == 0"},
            {"to": {"on": 0}, "rate": 1000, "when": "on == 1"},
            {"to": {"p": "p + 1"}, "rate": "a + 1000 * on"},
            {"to": {"p": "p - 1"}, "rate": "p"},
        ],
    }
    found = run("sensitivity", model, measure={"steady": "p"}).summary
    assert found["estimate"].tolist() == pytest.approx([1005, 1])


def test_a_second_level_out_of_reach_is_refused(run):
    with pytest.raises(glrsim.InputError, match="second level"):
        run(
            "sensitivity",
            birth_and_death("a + 1e7 * state^4 / (state^4 + 1e20)"),
            measure={"steady": "state"},
        )
