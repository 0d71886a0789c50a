import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, sparse

import glrsim
from glrsim.likelihood.chain.expectations import expectations
from glrsim.report.figures.chain import draw

BOUNDS = {"arrival": {"bounds": [0.05, 2]}, "service": {"bounds": [0.05, 2]}}


def generator(arrival, service):
    moves = np.diag([arrival] * 4, 1) + np.diag([service] * 4, -1)
    return moves - np.diag(moves.sum(1))


def fitted(result, estimator):
    return result.summary.query("estimator == @estimator and quantity == 'fitted'").reset_index()


@pytest.fixture
def panel():
    """Sixty subjects with uneven gaps, their rows interleaved in the file."""
    numbers, rows, pairs = np.random.default_rng(1), [], []
    for subject in range(60):
        time, state = 0.0, subject % 5
        rows.append((subject, time, state))
        for gap in numbers.choice([0.5, 1.0, 2.5], 8):
            after = numbers.choice(5, p=linalg.expm(generator(0.5, 0.8) * gap)[state])
            pairs.append((state, after, gap))
            time, state = time + gap, after
            rows.append((subject, time, state))
    pd.DataFrame(rows, columns=["id", "t", "n"]).sort_values("t", kind="stable").to_csv(
        "panel.csv", index=False
    )

    def laws(theta):
        by_gap = {gap: linalg.expm(generator(*theta) * gap) for gap in (0.5, 1.0, 2.5)}
        return np.array([by_gap[gap][before] for before, _, gap in pairs])

    data = {"file": "panel.csv", "column": "n", "time": "t", "subject": "id"}
    return data, laws, np.array([after for _, after, _ in pairs])


def test_mle_of_a_panel(run, queue, panel):
    data, laws, after = panel

    def loss(theta):
        return -np.log(laws(theta)[np.arange(len(after)), after]).sum()

    best = optimize.minimize(loss, [0.5, 0.8], method="Nelder-Mead", options={"xatol": 1e-8}).x
    steps = 1e-4 * np.eye(2)
    hessian = [
        [
            (loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b)) / 4e-8
            for a in steps
        ]
        for b in steps
    ]
    result = run("fit", queue, data=data, fit={"arrival": {"start": 300}, "service": {"start": 20}})
    assert fitted(result, "mle")["estimate"].tolist() == pytest.approx(best, rel=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))
    assert fitted(result, "mle")["std_error"].tolist() == pytest.approx(errors, rel=5e-3)
    assert result.summary["estimate"].iloc[-1] == pytest.approx(-loss(best))


def test_least_squares_by_matrix_and_by_grids(run, queue, panel, monkeypatch):
    data, laws, after = panel
    best = optimize.least_squares(lambda theta: after - laws(theta) @ np.arange(5), [0.5, 0.8], ftol=1e-14)
    errors = np.linalg.norm(np.linalg.pinv(best.jac) * best.fun, axis=1)
    exact = fitted(run("fit", queue, data=data, fit=BOUNDS, estimator="cls"), "cls")
    assert exact["estimate"].tolist() == pytest.approx(best.x, rel=1e-4)
    assert exact["std_error"].tolist() == pytest.approx(errors, rel=1e-3)

    for name in ("_by_uniformisation", "_by_squaring"):
        monkeypatch.delattr(f"glrsim.likelihood.chain.expectations.{name}")
    result = run("fit", queue, data=data, fit=BOUNDS, estimator={"name": "cls_grid", "samples": 512})
    grid = fitted(result, "cls_grid")
    assert (abs(grid["estimate"] - best.x) < 4 * grid["mc_error"]).all()
    assert (grid["mc_error"] < 0.1 * errors).all()
    assert grid["std_error"].tolist() == pytest.approx(errors, rel=0.06)
    widths = result.tables["grids"].query("parameter == 'arrival'").eval("high - low")
    assert widths.is_monotonic_decreasing


def test_the_papers_schedule_is_literal_and_is_drawn(queue):
    config = {
        "model": queue,
        "data": {"simulate": 64, "seed": 1},
        "fit": {"arrival": {"bounds": [0.2, 1.2]}, "service": {"bounds": [0.2, 1.2]}},
        "estimator": {"name": "cls_grid", "schedule": "paper", "delta": 1 / 6, "iterations": 1},
        "seed": 1,
    }
    assert "1 grid" in glrsim.explain(config)
    result = glrsim.run(config, jobs=1)
    grid = result.tables["grids"].iloc[0]  # from the corner, 4 points each way, 1/4 apart
    assert (grid["low"], grid["high"], grid["points"]) == (0.2, 1.2, 25)
    assert grid["paths"] % (25 * 64**2) == 0
    assert [chart.name for chart in draw(result)] == ["grids", "grid_ranges"]


def test_a_path_seen_continuously_has_the_closed_estimate(run, queue):
    path = run("simulate", queue, horizon=400).tables["data"]
    path.to_csv("path.csv", index=False)
    states, stays, jumps = path["state"].to_numpy()[:-1], np.diff(path["time"]), np.diff(path["state"])
    counts = np.array([(jumps > 0).sum(), (jumps < 0).sum()])
    exposure = np.array([stays[states < 4].sum(), stays[states > 0].sum()])
    rows = fitted(run("fit", queue, data={"file": "path.csv", "continuous": True}, fit=list(BOUNDS)), "mle")
    assert rows["estimate"].tolist() == pytest.approx(counts / exposure, rel=1e-4)
    assert rows["std_error"].tolist() == pytest.approx(np.sqrt(counts) / exposure, rel=1e-3)


def test_a_dtmc_is_fitted_by_counting(run):
    model = {
        "kind": "dtmc",
        "parameters": {"p": 0.5},
        "states": ["a", "b"],
        "transitions": [{"to": "1 - state", "probability": "p"}, {"to": "state", "probability": "1 - p"}],
    }
    result = run("fit", model, data={"values": list("aaabbbbaaab")}, fit="p", estimator=["mle", "cls"])
    for estimator in ("mle", "cls"):
        row = fitted(result, estimator).iloc[0]
        assert [row["estimate"], row["std_error"]] == pytest.approx([0.3, (0.21 / 10) ** 0.5], rel=2e-3)


def test_a_product_of_parameters_is_not_identified(run, queue):
    queue["transitions"][0]["rate"] = "arrival * service"
    queue["transitions"][1]["rate"] = 0.7
    estimators = ["cls", {"name": "cls_grid", "samples": 64}]
    result = run("fit", queue, data={"simulate": 200}, fit=BOUNDS, estimator=estimators)
    assert result.summary.query("quantity == 'fitted'")["std_error"].isna().all()
    assert sum("not identified" in text for text in result.warnings) >= 2


def test_grids_fit_100_000_states_in_little_memory(run):
    model = {"name": "mm1k", "parameters": {"capacity": 99_999, "arrival": 0.6}, "initial": 50_000}
    tracemalloc.start()
    estimator = {"name": "cls_grid", "samples": 128, "iterations": 4}
    result = run(
        "fit", model, data={"simulate": 400}, fit={"arrival": BOUNDS["arrival"]}, estimator=estimator
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    row = fitted(result, "cls_grid").iloc[0]
    assert abs(row["estimate"] - 0.6) < 4 * row["std_error"] < 0.3
    assert peak < 300e6


@settings(max_examples=25)
@given(
    st.lists(st.floats(0.01, 3), min_size=9, max_size=9),
    st.lists(st.floats(1e-3, 5), min_size=1, max_size=3),
    st.sampled_from([1, 1e4]),
    st.sampled_from([np.array, sparse.csr_array]),
)
def test_expectations_match_the_frechet_derivative(rates, gaps, stiffness, storage):
    moves = np.reshape(rates, (3, 3)) * [[stiffness], [1], [1]]
    matrix, slope = (m - np.diag(m.sum(1)) for m in (moves, np.triu(moves)))
    rows = np.arange(len(gaps))
    picks = np.tile(np.arange(3), (len(gaps), 1))
    matrices = [storage(matrix), storage(slope)]
    found = expectations(matrices, np.eye(3), rows, np.array(gaps), picks, False)
    for row, gap in enumerate(gaps):
        assert found[:, row] == pytest.approx(
            np.array(linalg.expm_frechet(matrix * gap, slope * gap))[:, row], abs=1e-8
        )
