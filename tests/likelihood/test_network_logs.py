"""Fits of a network to a log, against the closed forms of its parts."""

import numpy as np
import pandas as pd
import pytest
from support import loglik

import glrsim

MODEL = {
    "kind": "network",
    "parameters": {"calls": [0.5, 1], "work": 1.5, "patience": 3, "again": 0.25},
    "arrivals": {"caller": {"rate": "calls[1 + (time % 120 >= 60)]", "to": "agents"}},
    "stations": {
        "agents": {
            "servers": 2,
            "service": "exponential(mean=work)",
            "patience": "exponential(mean=patience)",
            "next": {"experts": "again"},
        },
        "experts": {"service": "uniform(1, 2)"},
    },
}
FREE = ["calls", "work", "patience", "again"]


@pytest.fixture
def log(run):
    return run("simulate", MODEL, horizon=1440).tables["data"]


def test_each_part_has_its_closed_form(run, log):
    result = run("fit", MODEL, data={"file": log.sample(frac=1, random_state=1)}, fit=FREE, horizon=1440)
    own = log.query("station == 'agents'")
    served, late = own.dropna(), own["arrived"] % 120 >= 60
    waited = (own["started"].fillna(own["left"]) - own["arrived"]).sum()
    exact = [
        (~late).sum() / 720,
        late.sum() / 720,
        (served["left"] - served["started"]).mean(),
        waited / (len(own) - len(served)),
        (len(log) - len(own)) / len(served),
    ]
    table = result.parameters
    assert table["estimate"].tolist() == pytest.approx(exact, rel=1e-4)
    assert (abs(table["estimate"] - [0.5, 1, 1.5, 3, 0.25]) < 4.5 * table["std_error"]).all()
    assert table["std_error"].iloc[0] == pytest.approx(np.sqrt(exact[0] / 720), rel=1e-3)
    assert not result.warnings
    assert "waits" in [each.get_label() for each in result.plot()]


def test_timestamps_count_from_midnight(run, log):
    stamps = {
        x: (pd.Timestamp("2026-03-02") + pd.to_timedelta(log[x], "min")).dt.strftime("%d.%m.%Y %H:%M:%S.%f")
        for x in ("arrived", "started", "left")
    }
    log.assign(**stamps, station=log["station"].str.title()).to_csv("log.csv", sep=";", index=False)
    plain, dated = (
        run("fit", MODEL, data=x, fit=FREE)
        for x in ({"file": log}, {"file": "log.csv", "time_unit": "minutes"})
    )
    assert loglik(dated)["estimate"] == pytest.approx(loglik(plain)["estimate"], abs=1e-3)


def test_starts_follow_from_the_order_of_service(run):
    model = {**MODEL, "stations": {"agents": {"servers": 2, "service": "exponential(mean=work)"}}}
    log = run("simulate", model, horizon=500).tables["data"]
    result = run("posterior", model, data={"file": log[["arrived", "left"]]}, prior={"work": "flat"})
    row = result.parameters.iloc[0]
    assert (
        abs(row["estimate"] - (log["left"] - log["started"]).sum() / (len(log) - 2))
        < 4.5 * row["mc_error"]
        < 0.005
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"started": -1}, "row 5: the service starts before"),
        ({"left": 0}, "row 5: the visit ends before"),
        ({"arrived": np.nan}, "row 5: the arrival is missing"),
        ({"station": "agnts"}, "row 5: .*no station 'agnts'"),
        ({"left": 1000}, "more are in service"),
    ],
)
def test_an_impossible_row_is_refused(run, log, change, message):
    log.loc[4, list(change)] = list(change.values())
    with pytest.raises(glrsim.InputError, match=message):
        run("fit", MODEL, data={"file": log}, fit=FREE)
