"""Bad input names its place, and a method that does not apply says what to use."""

from pathlib import Path

import pytest

import glrsim
from glrsim.config.models import builtin_file
from glrsim.errors import InputError, NotApplicableError, RunError

UP = {"to": "state + 1", "rate": "arrival", "when": "state < 4"}
DOWN = {"to": "state - 1", "rate": "service", "when": "state > 0"}
COIN = [{"to": 0, "probability": "arrival"}, {"to": 1, "probability": "service"}]
ALWAYS = [{"to": "min(state + 1, 4)"}]


def sensitivity(model, **keys):
    defaults = {
        "wrt": ["arrival", "service"],
        "horizon": 3,
        "measure": {"final": "state"},
        "estimator": {"name": "lr", "samples": 100},
    }
    return glrsim.run({"task": "sensitivity", "model": model, "seed": 1, **defaults, **keys}, jobs=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"transitions": [UP, {**DOWN, "rate": "2 - state"}]},
            r"transitions.1.rate: .* negative \(-1\) in state 3",
        ),
        ({"transitions": [{**UP, "rate": "2 - time"}]}, r"transitions.0.rate: .* negative .* at time 2\."),
        ({"transitions": [{**UP, "when": None}]}, "transitions.0.to: from state 4 .* to 5, which is out of"),
        ({"transitions": [{**UP, "from": 9}]}, "transitions.0.from: '9' is not among the states"),
        ({"kind": "dtmc", "transitions": COIN}, "transitions.0: in state 0, .* sum to 1.1, not 1"),
        (
            {"kind": "dtmc", "transitions": COIN, "parameters": {"arrival": 0.4, "service": 0.6}},
            "no longer sum to 1 when arrival changes",
        ),
        ({"kind": "dtmc"}, "transitions.0.rate: .* 'probability'"),
        ({"initial": {0: 0.5, 1: 0.4}}, "initial: .* sum to 0.9"),
        ({"initial": None}, "'initial' is missing"),
        ({"let": {"a": "b", "b": "a"}}, "circle"),
        (
            {"kind": "semi_markov", "transitions": ALWAYS, "holding": "normal(1, 1)"},
            "holding: .* cannot be normal",
        ),
        ({"kind": "semi_markov", "transitions": ALWAYS, "holding": {0: 1}}, "state 1 has 0 holding times"),
        ({"kind": "semi_markov", "transitions": ALWAYS, "holding": "exponential(rate=state)"}, "in state 0"),
    ],
)
def test_faulty_models(queue, changes, message):
    with pytest.raises(InputError, match=message):
        sensitivity(queue | changes)


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ({"transitions": [{**UP, "when": "state < 5 * arrival"}]}, {}, "arrival sets where .* Use fd"),
        ({}, {"measure": {"final": "state > arrival"}}, "measure.final: this jumps .* Use fd"),
        ({}, {"until": "state > 5 * arrival"}, "until: arrival sets where paths stop"),
        ({}, {"measure": {"final": "min(state, 5 * arrival)"}}, "state 2 this has a kink"),
        ({"parameters": {"arrival": 0, "service": 1}}, {}, "rate is 0 but changes with arrival.* Use exact"),
        (
            {},
            {"estimator": {"name": "lr", "importance": {"service": 0}}},
            "importance law makes this impossible",
        ),
        (
            {"kind": "semi_markov", "transitions": ALWAYS, "holding": "uniform(0, service)"},
            {},
            "support .* fd",
        ),
        ({"kind": "semi_markov", "transitions": ALWAYS, "holding": 1}, {"estimator": "exact"}, "Use lr"),
        ({"states": {"from": 0}, "transitions": [{**UP, "when": None}]}, {"estimator": "exact"}, "use lr"),
    ],
)
def test_refusals(queue, changes, keys, message):
    with pytest.raises(NotApplicableError, match=message):
        sensitivity(queue | changes, **keys)


def test_by_default_no_derivative_is_taken_in_a_count():
    summary = sensitivity("machine_repair", wrt=None, estimator="auto").summary
    assert summary["parameter"].dropna().tolist() == ["failure", "repair"]


def test_an_event_that_no_path_saw_gets_no_error_bar(queue):
    result = sensitivity(queue, horizon=1e-3, measure={"final": "state == 4"})
    assert result.summary["std_error"].isna().all()
    assert "too rare" in result.warnings[0]


def test_stopping_conditions_that_are_never_reached(queue):
    with pytest.raises(InputError, match=r"measure.first_passage: .* never reached"):
        sensitivity(queue, horizon=None, measure={"first_passage": "state > 4"})
    trap = queue | {"initial": 2, "transitions": [{**UP, "when": "0 < state < 4"}, DOWN]}
    with pytest.raises(InputError, match=r"until: .* never reached from state 0"):
        sensitivity(trap, horizon=None, until="state == 4")
    drifting = queue | {
        "states": {"from": 0},
        "initial": 5,
        "transitions": [{"to": "state + 1", "rate": 2}, DOWN],
    }
    with pytest.raises(RunError, match=r"until: .* 1,000 events .* never reached"):
        sensitivity(drifting, horizon=None, until="state == 0", max_events=1000)


@pytest.mark.parametrize(
    ("rows", "continuous", "message"),
    [
        ("0,0 2,1 1,1 3,2", False, "4.*times are out of order"),
        ("0,0 1,2 2,1 3,2", False, "4.*forbids the move from state 2 to 1"),
        ("0,0 1,2 2,3 3,3", True, "3.*forbids the move from state 0 to 2"),
        ("0,0 1,1 2,1 3,7", False, "5.*7 is not among the model's states"),
    ],
)
def test_faulty_data(queue, rows, continuous, message):
    Path("seen.csv").write_text("\n".join(["time,state", *rows.split()]))
    data = {"file": "seen.csv", "continuous": continuous}
    with pytest.raises(InputError, match=f"seen.csv.*{message}"):
        glrsim.run({"model": queue | {"transitions": [UP]}, "data": data, "fit": "arrival"})


def test_the_literal_schedule_states_work_that_is_too_much(queue):
    config = {"model": queue, "data": {"simulate": 1000}, "fit": {"arrival": {"bounds": [0.1, 1]}}}
    with pytest.raises(InputError, match=r"6 grids of up to 7 points; at most 1.\d+e\+11 .* 'max_paths'"):
        glrsim.run({**config, "estimator": {"name": "cls_grid", "schedule": "paper"}})


@pytest.mark.parametrize("name", ["mm1k", "machine_repair", "ggc", "tandem_line"])
def test_builtins_are_valid(name):
    assert "Glynn 1989" in glrsim.explain(builtin_file(name))
