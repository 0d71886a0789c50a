"""Chains with covariates, exact entries, misrecorded and missing states, and weights."""

from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import glrsim
from glrsim.errors import InputError
from glrsim.likelihood.options import ChainFitSettings
from glrsim.settings import validate
from glrsim.streams import Stream
from glrsim.tasks.fit import FitTask

STATES = ["well", "ill", "dead"]
TRUTH = {"a": 0.2, "b": 0.3, "c": 0.05, "d": 0.25, "e": 0.1, "g": 0.4}
ERRORS = {"well": {"well": "1 - e", "ill": "e"}, "ill": {"well": "e * (1 + x)", "ill": "1 - e * (1 + x)"}}


def illness(kind="ctmc", effect="g * x * (sex == 'F')", **more):
    weight, rise = "rate" if kind == "ctmc" else "probability", f"a * exp({effect})"
    moves = [("well", "ill", rise), ("ill", "well", "b"), ("well", "dead", "c"), ("ill", "dead", "d")]
    moves += [("well", "well", f"1 - {rise} - c"), ("ill", "ill", "1 - b - d")] * (kind == "dtmc")
    transitions = [{"from": x, "to": y, weight: w} for x, y, w in moves]
    return {
        "kind": kind,
        "parameters": TRUTH,
        "states": STATES,
        "transitions": transitions,
        "initial": "well",
        **more,
    }


def task_for(model, rows, fit="abcd", **data):
    if rows is not None:
        rows.to_csv("rows.csv", index=False)
        data["file"] = "rows.csv"
    config = {"task": "fit", "model": model, "data": data, "fit": list(fit)}
    return FitTask(validate(ChainFitSettings, config), Path())


def at(task, theta=None, data=None):
    likelihood = task.plans["mle"].likelihoods(data or task.source.layout)[0]
    return likelihood.objective(1, Stream(0))(
        task.box.start if theta is None else np.array(theta, dtype=float)
    )


def visits(seed, subjects=12, missing=True, whole=False):
    numbers, rows = np.random.default_rng(seed), []
    for subject in range(subjects):
        states = ["well", *numbers.choice(["well", "ill", None][: 2 + missing], 3), STATES[subject % 3]]
        gaps = numbers.choice([1, 2, 37], 5) if whole else numbers.choice([0.3, 1.1, 2, 90], 5)
        for time, state in zip(gaps.cumsum(), states, strict=True):
            rows.append(
                (subject, time, state, numbers.choice([0, 0.5, 1]), "FM"[subject % 2], 1 + subject % 4)
            )
    return pd.DataFrame(rows, columns=["subject", "time", "state", "x", "sex", "n"])


def brute_force(theta, rows, kind, effect, errors, exact, continuous=False):
    """The weighted log-likelihood, as a sum over every sequence of true states."""
    a, b, c, d, e, g = theta
    total = 0.0
    for _, own in rows.groupby("subject"):
        own, steps, readings = list(own.itertuples()), [], []
        for before, row in pairwise(own):
            rates = np.array(
                [[0, a * np.exp(effect * g * before.x * (before.sex == "F")), c], [b, 0, d], [0, 0, 0]]
            )
            matrix, gap = rates - np.diag(rates.sum(1)), row.time - before.time
            is_entry = exact and row.state == "dead"
            if continuous:
                is_stay = isinstance(row.state, str) and row.state == before.state
                steps.append(np.diag(np.exp(np.diag(matrix) * gap)) @ (np.eye(3) if is_stay else rates))
            elif kind == "ctmc":
                steps.append(linalg.expm(matrix * gap) @ (rates if is_entry else np.eye(3)))
            else:
                law = np.linalg.matrix_power(np.eye(3) + matrix, gap - is_entry)
                steps.append(law @ rates if is_entry else law)
            slips = errors * e * np.array([[-1, 1, 0], [1 + row.x, -1 - row.x, 0], [0, 0, 0]])
            readings.append(
                (np.eye(3) + slips)[:, STATES.index(row.state)] if row.state in STATES else np.ones(3)
            )
        chance = sum(
            np.prod(
                [
                    step[x, y] * seen[y]
                    for step, seen, x, y in zip(steps, readings, (0, *path), path, strict=False)
                ]
            )
            for path in product(range(3), repeat=len(steps))
        )
        total += own[0].n * np.log(chance)
    return total


def assert_matches(task, oracle):
    theta, free = np.array(list(TRUTH.values())), [list(TRUTH).index(name) for name in task.box.names]
    found, direction = at(task), np.zeros(6)
    direction[free] = np.sqrt(np.arange(2, 2 + len(free)))
    slope = (oracle(theta + 1e-6 * direction) - oracle(theta - 1e-6 * direction)) / 2e-6
    assert found.loglik == pytest.approx(oracle(theta), rel=1e-9)
    assert found.score @ direction[free] == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "effect", "errors", "exact"), list(product(["ctmc", "dtmc"], *[[0, 1]] * 3))
)
def test_every_combination_matches_the_sum_over_hidden_paths(kind, effect, errors, exact):
    rows = visits(1, 3, whole=kind == "dtmc")
    model = illness(kind, "g * x * (sex == 'F')" if effect else "0", recorded=ERRORS if errors else None)
    fit, shuffled = "abcd" + "e" * errors + "g" * effect, rows.sort_values("time", kind="stable")
    task = task_for(model, shuffled, fit, weights="n", entered_exactly=["dead"] * exact)
    assert_matches(task, lambda theta: brute_force(theta, rows, kind, effect, errors, exact))


def test_batches_and_equal_subjects_change_nothing(monkeypatch):
    rows, model = visits(2), illness(recorded=ERRORS)
    whole = at(task_for(model, rows, TRUTH, weights="n", entered_exactly="dead"))
    copies = pd.concat(
        rows[rows["n"] > k].assign(subject=lambda x, k=k: x["subject"] + 100 * k) for k in range(4)
    )
    monkeypatch.setattr("glrsim.likelihood.chain.forward.BATCH_ENTRIES", 7 * 3 * 10)
    batched = at(task_for(model, copies, TRUTH, entered_exactly="dead"))
    assert len(batched.log_density) == len(whole.log_density)
    assert batched.loglik == pytest.approx(whole.loglik)
    assert batched.unit_scores.T @ batched.unit_scores == pytest.approx(
        whole.unit_scores.T @ whole.unit_scores
    )


def test_a_continuous_path_with_covariates_and_an_unrecorded_jump():
    rows = visits(3, 3).assign(
        state=[
            "well",
            "ill",
            "ill",
            "well",
            "well",
            "well",
            None,
            "well",
            "ill",
            "dead",
            "well",
            "well",
            "ill",
            None,
            "dead",
        ]
    )
    task = task_for(illness(), rows, "abcdg", weights="n", continuous=True, entered_exactly="dead")
    assert_matches(task, lambda theta: brute_force(theta, rows, "ctmc", 1, 0, 0, continuous=True))


def test_a_state_of_two_variables_may_be_missing_in_part_and_misrecorded_in_one():
    flips = [{"to": {"u": "1 - u"}, "rate": "a + b * v"}, {"to": {"v": "1 - v"}, "rate": "c + d * u"}]
    model = {"kind": "ctmc", "parameters": TRUTH, "states": {"u": [0, 1], "v": [0, 1]}, "transitions": flips}
    values = [[None, 1], [0, 0], [1, None], [None, 1], [None, None], [1, 1], [0, None], [0, 1], [1, 0]]
    task = task_for(model | {"recorded": {"v": {0: {0: "1 - e", 1: "e"}}}}, None, "abcde", values=values)

    def oracle(theta):
        a, b, c, d, e, _ = theta
        rates = np.array([[0, c, a, 0], [c, 0, 0, a + b], [a, 0, 0, c + d], [0, a + b, c + d, 0]])
        law, step = np.eye(4)[0], linalg.expm(rates - np.diag(rates.sum(1)))
        for u, v in values[2:]:
            law = (
                law
                @ step
                * np.kron([1, 1] if u is None else np.eye(2)[u], {None: [1, 1], 0: [1 - e, 0], 1: [e, 1]}[v])
            )
        return np.log(law.sum())

    assert_matches(task, oracle)
    assert any("left out: 1" in note for note in task.notes)


def test_a_state_passed_through_is_entered_exactly_too():
    model = illness(effect="0")
    del model["transitions"][1]
    rows = pd.DataFrame(
        {"time": [0, 1, 2.5, 3, 5, 6], "state": ["well", "well", "ill", "ill", "dead", "dead"]}
    )
    panel = task_for(model, rows, "acd", entered_exactly=["ill", "dead"])
    assert at(panel).loglik == pytest.approx(np.log(0.2 * 0.25) - 0.25 * 5)
    assert at(task_for(model, rows, "acd", continuous=True)).score == pytest.approx(at(panel).score)


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        ("ctmc", {"entered_exactly": "dead"}),
        ("dtmc", {"entered_exactly": "dead"}),
        ("ctmc", {"continuous": True}),
    ],
)
def test_simulated_data_and_their_replicas_follow_the_likelihood(kind, data):
    is_path = "continuous" in data
    covariates = {"x": np.tile([0, 1, 0.5, 1, 0], 2000).tolist(), "sex": ["F", "M"]}
    model, fit = illness(kind, recorded=None if is_path else ERRORS), "abcdg" + "e" * (not is_path)
    task = task_for(model, None, fit, simulate=4, subjects=2000, interval=2, covariates=covariates, **data)
    drawn = task.source.sample(Stream(1))
    for rows in (drawn, task.request.replicas(drawn, np.array(list(TRUTH.values())))(Stream(2))):
        found = at(task, data=rows)
        errors = np.sqrt(np.diag(np.linalg.inv(found.unit_scores.T @ found.unit_scores)))
        assert np.abs(found.directions().T @ found.score).max() < 4
        assert errors.max() < 0.25
        fitted = type("Fit", (), {"estimate": task.box.start})
        pit = task.plans["mle"].diagnose(rows, fitted, Stream(3)).tables["diagnostics"]["pit"]
        assert stats.kstest(pit, "uniform").pvalue > 1e-3
        assert len(rows) == pytest.approx(len(drawn), rel=0.05)


def test_a_replica_unfolds_the_weights_and_keeps_the_gaps_in_the_record():
    rows = visits(4)
    task = task_for(illness(effect="g * x"), rows, "abcdg", weights="n")
    replica = task.request.replicas(task.source.layout, np.array(list(TRUTH.values())))(Stream(1))
    assert len(replica.runs) == rows.groupby("subject")["n"].first().sum()
    assert task.request.count(replica) == task.request.count(task.source.layout)


def test_simulated_files_hold_the_covariates_and_can_be_fitted(run):
    data = {"simulate": 5, "subjects": 200, "covariates": {"x": [0, 1, 1, 0.5], "sex": ["F", "M"]}}
    rows = run("simulate", illness(), data=data | {"entered_exactly": "dead"}).tables["data"]
    assert (rows.query("state == 'dead'")["time"] % 1 > 0).all()
    assert (rows["sex"] == np.where(rows["subject"] % 2, "F", "M")).all()
    assert at(task_for(illness(), rows, "abcdg", entered_exactly="dead")).usable


@pytest.mark.parametrize("estimator", ["mle", "cls"])
def test_weights_are_repeats_and_an_idle_covariate_is_none(run, estimator):
    counts = {("well", "well"): 30, ("well", "ill"): 9, ("ill", "well"): 7, ("ill", "ill"): 11}
    pairs = [(k, t, pair[t], n, k % 2) for k, (pair, n) in enumerate(counts.items()) for t in (0, 1)]
    rows = pd.DataFrame(pairs, columns=["subject", "time", "state", "n", "x"])
    rows.to_csv("counts.csv", index=False)
    pd.concat(rows[rows["n"] > k].assign(subject=rows["subject"] + 9 * k) for k in range(30)).to_csv(
        "all.csv", index=False
    )
    moves = [{"from": "well", "to": "ill", "rate": "a + c * x"}, {"from": "ill", "to": "well", "rate": "b"}]
    model = {"kind": "ctmc", "parameters": TRUTH | {"c": 0}, "states": STATES[:2], "transitions": moves}
    weighted = run(
        "fit", model, data={"file": "counts.csv", "weights": "n"}, fit=["a", "b"], estimator=estimator
    )
    moves[0]["rate"] = "a"
    repeated = run("fit", model, data={"file": "all.csv"}, fit=["a", "b"], estimator=estimator)
    for column in ("estimate", "std_error"):
        assert weighted.summary[column].tolist() == pytest.approx(
            repeated.summary[column].tolist(), rel=1e-4, nan_ok=True
        )


def test_only_what_is_explained_changes_the_checksum():
    rows = visits(5, missing=False)

    def checksum(model, **data):
        task = task_for(model, rows, **data)
        return task.request.checksum(task.source.layout)

    plain = checksum(illness(effect="0"))
    assert checksum(illness(recorded=ERRORS)) == plain
    assert len({plain, checksum(illness(), weights="n"), checksum(illness(), entered_exactly="dead")}) == 3


@pytest.mark.parametrize(
    ("unit", "rate", "start"),
    [(3e7, "{}", 0.25), (1e-6, "1 / {}", 1), (3e7, "exp({})", 0), (525600, "{}", 0)],
)
def test_the_unit_of_time_and_the_parametrisation_do_not_matter(run, unit, rate, start):
    numbers, step = np.random.default_rng(1), np.array([[-0.3, 0.3], [0.5, -0.5]])
    gaps, states = numbers.uniform(0.2, 2, 200), [0]
    for law in linalg.expm(step * gaps[:, None, None]):
        states.append(int(numbers.random() < law[states[-1], 1]))

    def fit(unit, rate, start):
        pd.DataFrame({"time": unit * (50 + np.append(0, gaps.cumsum())), "state": states}).to_csv(
            "t.csv", index=False
        )
        moves = [{"from": x, "to": 1 - x, "rate": rate.format("ab"[x])} for x in (0, 1)]
        model = {
            "kind": "ctmc",
            "parameters": {"a": start, "b": start},
            "states": [0, 1],
            "transitions": moves,
        }
        result = run("fit", model, data={"file": "t.csv"}, fit=["a", "b"])
        assert result.tables["replications"]["converged"].all()
        return result.summary["estimate"].to_numpy()

    found, plain = fit(unit, rate, start), fit(1, "{}", 0.4)
    rates = {"{}": np.positive, "1 / {}": np.reciprocal, "exp({})": np.exp}[rate](found[:2])
    assert [*rates * unit, found[2]] == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "data", "keys", "message"),
    [
        ({"recorded": ERRORS}, {"continuous": True}, {}, "recorded: in a path seen continuously"),
        ({"recorded": ERRORS}, {}, {"estimator": "cls"}, "needs the true states.*Use mle"),
        ({}, {"entered_exactly": "dead"}, {"estimator": "cls"}, "times of entry.*Use mle"),
        ({}, {"where": "not missing(state)"}, {"estimator": "cls_grid"}, "covariates rule out. Use cls"),
        ({}, {}, {"estimator": "cls"}, "rows.csv.*Use mle"),
        ({}, {"entered_exactly": "ill"}, {}, "entered_exactly: state ill can be left and entered again"),
        ({}, {"entered_exactly": "deed"}, {}, "entered_exactly: .* Did you mean 'dead'"),
        (
            {"recorded": {"ill": {"ill": 0.5, "dead": 0.5}}},
            {"entered_exactly": "dead"},
            {},
            "cannot be mistaken",
        ),
        ({"recorded": {"ill": {"well": "e"}}}, {}, {}, "recorded.ill: .* sum to 0.1, not 1"),
        (
            {"recorded": {"ill": {"well": "2 * x", "ill": "1 - 2 * x"}}},
            {},
            {},
            r"ill.ill: .* negative .*x: 1",
        ),
        ({"recorded": {"ill": 0.1}}, {}, {}, "recorded.ill: give each true state the law"),
        ({"recorded": {"ill": {"well": 1}}}, {}, {}, "rows.csv.*forbids"),
        ({"recorded": ERRORS}, {"weights": "time"}, {}, "rows.csv.*weights differ"),
        ({}, {"weights": "half"}, {"intervals": "bootstrap"}, "whole numbers"),
        ({}, {"continuous": True}, {}, "rows.csv.*a jump or the end of the watch"),
        ({"initial": "if(x, well, ill)"}, {}, {}, "initial: .* covariate or an effect, such as 'x'"),
    ],
)
def test_what_has_no_meaning_is_refused(model, data, keys, message):
    visits(1).assign(half=0.5).to_csv("rows.csv", index=False)
    config = {"model": illness(**model), "data": {"file": "rows.csv", **data}, "fit": ["a"], **keys}
    with pytest.raises(InputError, match=message):
        glrsim.explain(config)


def test_a_sensitivity_has_no_covariates():
    config = {
        "task": "sensitivity",
        "model": illness(effect="x"),
        "horizon": 1,
        "measure": {"final": "state"},
    }
    with pytest.raises(InputError, match=r"unknown name 'x'.* under 'parameters'"):
        glrsim.explain(config)


def two_states(kind, initial):
    weight = "rate" if kind == "ctmc" else "probability"
    moves = [(0, 1, "a"), (1, 0, "b")] + [(0, 0, "1 - a"), (1, 1, "1 - b")] * (kind == "dtmc")
    return {
        "kind": kind,
        "parameters": TRUTH,
        "states": [0, 1],
        "transitions": [{"from": x, "to": y, weight: w} for x, y, w in moves],
        "recorded": {0: {0: "1 - e", 1: "e"}, 1: {0: "2 * e", 1: "1 - 2 * e"}},
        "initial": initial,
    }


@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
def test_under_an_initial_law_the_first_record_may_be_wrong_or_missing(kind):
    paths = [[0, 1, 1], [1, 1, 0, 0], [None, 0, 1], [1], [None, None, 1], [0, 1, 1], [1, None, 0]]
    rows = pd.DataFrame(
        [
            (subject, 2 * t, x, 1 + subject % 2)
            for subject, path in enumerate(paths)
            for t, x in enumerate(path)
        ],
        columns=["subject", "time", "state", "n"],
    )
    task = task_for(two_states(kind, {0: "1 - g", 1: "g"}), rows, "abeg", column="state", weights="n")

    def oracle(theta):
        a, b, _, _, e, g = theta
        rates, total = np.array([[-a, a], [b, -b]]), 0
        step = linalg.expm(2 * rates) if kind == "ctmc" else np.linalg.matrix_power(np.eye(2) + rates, 2)
        for subject, path in enumerate(paths):
            law = np.array([1 - g, g])
            for shown in path:
                law = (law * {0: [1 - e, 2 * e], 1: [e, 1 - 2 * e], None: 1}[shown]) @ step
            total += (1 + subject % 2) * np.log(law.sum())
        return total

    assert_matches(task, oracle)


def test_an_initial_law_brings_in_states_that_no_record_leads_to():
    model = {
        "kind": "dtmc",
        "parameters": TRUTH,
        "states": {"u": [0, 1], "v": [0, 1]},
        "transitions": [{"to": {"v": "1 - v"}, "probability": "a + b * u"}],
        "recorded": {"u": {1: {0: "e", 1: "1 - e"}}},
        "initial": {"probability": "0.5 * (v == 0)"},
    }
    model["transitions"].append({"to": {"v": "v"}, "probability": "1 - a - b * u"})
    task = task_for(model, None, "a", values=[[0, 0], [0, 1], [0, 1]])
    assert_matches(
        task, lambda x: np.log((x[0] * (1 - x[0]) + x[4] ** 3 * (sum(x[:2]) - sum(x[:2]) ** 2)) / 2)
    )
    with pytest.raises(InputError, match=r"first record.*under 'initial'"):
        task_for(model, None, "a", values=[[0, 1], [0, 1], [0, 0]])


@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
def test_simulated_first_records_are_misread_as_the_fit_assumes(kind):
    task = task_for(two_states(kind, {0: "1 - g", 1: "g"}), None, "abeg", simulate=2, subjects=20_000)
    data, truth = task.source.layout, np.array(list(TRUTH.values()))
    replica = task.request.replicas(data, truth)(Stream(1))
    for each in (data, replica):
        found = at(task, data=each)
        assert (np.abs(found.score) < 4 * np.linalg.norm(found.unit_scores, axis=0)).all()
        share = 0.6 * 0.1 + 0.4 * 0.8
        assert abs(each.values[0, ::3].mean() - share) < 4 * np.sqrt(share * (1 - share) / 20_000)


def test_a_replica_keeps_missing_first_records_and_subjects_seen_once():
    rows = pd.DataFrame(
        {"subject": [1, 1, 1, 2, 3, 3], "time": [0, 1, 2, 0, 0, 1], "state": [None, 0, 1, 1, 0, 0]}
    )
    task = task_for(two_states("ctmc", {0: 0.5, 1: 0.5}), rows, "a", column="state")
    replica = task.request.replicas(task.source.layout, np.array(list(TRUTH.values())))(Stream(1))
    assert replica.times.tolist() == rows["time"].tolist()
    assert np.isnan(replica.values[0]).tolist() == rows["state"].isna().tolist()
