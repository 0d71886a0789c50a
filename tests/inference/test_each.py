"""Parameters with `each`, against the closed forms of one-way layouts and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import loglik

import glrsim

RATES = {
    "parameters": {"rate": {"each": "site", "value": 1}},
    "inputs": {"n": "poisson(rate)"},
    "output": "n",
}


def sites(labels, rows=30):
    generator, site = np.random.default_rng(1), np.tile(labels, rows)
    x, rates = generator.normal(size=len(site)), np.tile(generator.uniform(2, 9, len(labels)), rows)
    return pd.DataFrame({"site": site, "x": x, "y": generator.poisson(rates * np.exp(0.3 * x))})


@pytest.mark.parametrize("labels", [["north", "South 2", "é"], [10, 2, 33], list(range(200))])
def test_each_level_has_its_own_mean(run, labels):
    table = sites(labels)
    result = run("fit", RATES, data={"file": table, "column": "y"}, fit=["rate"])
    means = table.groupby("site")["y"].mean()
    found = result.parameters.loc[[f"rate[{x}]" for x in means.index]]
    assert found["estimate"].tolist() == pytest.approx(means.tolist(), rel=1e-4)
    assert found["std_error"].tolist() == pytest.approx(np.sqrt(means / 30).tolist(), rel=1e-3)
    ahead = result.predict({"site": labels[1:3]})
    assert ahead["estimate"].tolist() == pytest.approx(means[labels[1:3]].tolist(), rel=0.01)
    with pytest.raises(glrsim.InputError, match="no 'west' in column 'site'"):
        result.predict({"site": [labels[0], "west"]})


@pytest.mark.parametrize("count", [4, 40])
def test_a_reference_level_stays_where_it_is(run, count):
    table = sites([f"s{k:02}" for k in range(count)])
    shift = {"each": "site", "value": 0, "reference": "s00"}
    model = {**RATES, "parameters": {"a": 0, "b": 0, "shift": shift}}
    model["inputs"] = {"n": "poisson(exp(a + b * x + shift))"}
    derived = {"gap": "shift['s02'] - shift['s01']"}
    result = run("fit", model, data={"file": table, "column": "y"}, fit=["a", "b", "shift"], derived=derived)
    exact = smf.poisson("y ~ site + x", table).fit(disp=False)
    found = result.parameters.loc[["a", *(f"shift[s{k:02}]" for k in range(1, count)), "b"]]
    assert len(found) == len(result.parameters)
    assert found["estimate"].tolist() == pytest.approx(exact.params.tolist(), abs=1e-3)
    assert found["std_error"].tolist() == pytest.approx(exact.bse.tolist(), rel=1e-3)
    assert loglik(result)["estimate"] == pytest.approx(exact.llf, abs=1e-4)
    gap, test = (
        result.summary.query("quantity == 'derived'").iloc[0],
        exact.t_test("site[T.s02] = site[T.s01]"),
    )
    assert [gap["estimate"], gap["std_error"]] == pytest.approx([test.effect[0], test.sd[0, 0]], abs=1e-3)


def test_a_chain_has_a_rate_for_each_level(run, queue):
    parts = {
        name: run("simulate", queue, data={"simulate": 150}, seed=k).tables["data"].assign(site=name)
        for k, name in enumerate("AB")
    }
    data = {"column": "state", "subject": "site"}
    model = {**queue, "parameters": {"arrival": {"each": "site", "value": 0.4}, "service": 0.7}}
    both = run("fit", model, data={"file": pd.concat(parts.values()), **data}, fit=["arrival"]).parameters
    for name, part in parts.items():
        alone = run("fit", queue, data={"file": part, **data}, fit=["arrival"]).parameters
        assert both["estimate"][f"arrival[{name}]"] == pytest.approx(alone["estimate"]["arrival"], rel=1e-3)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ({"each": "town", "value": 1}, "town"),
        ({"each": "site", "value": 1, "reference": "Z"}, "never holds 'Z'"),
        ({"each": "site"}, "value"),
    ],
)
def test_a_bad_group_is_refused(run, rate, message):
    model, data = {**RATES, "parameters": {"rate": rate}}, {"file": sites(["A", "B"]), "column": "y"}
    with pytest.raises(glrsim.InputError, match=message):
        run("fit", model, data=data, fit=["rate"])
