from pathlib import Path

import pytest

import glrsim
from glrsim.config.models import builtin_file


def run(model, estimator="auto", **more):
    entry = {"samples": 1024, **({"name": estimator} if isinstance(estimator, str) else estimator)}
    return glrsim.run({"task": "sensitivity", "model": model, "estimator": entry, "seed": 1, **more}, jobs=1)


@pytest.mark.parametrize("name", ["cdo", "bds"])
def test_starter_configs_run(name):
    result = glrsim.run(builtin_file(name), overrides={"estimator.samples": 4096}, jobs=1)
    assert list(result.summary["quantity"]) == ["mean", "derivative"]
    assert result.summary["estimate"][1] < 0 and not result.warnings


def test_a_file_gives_what_the_same_lists_give():
    Path("names.csv").write_text("issuer;Loss;hazard\nA;0,5;0,2\nB;1;0,4\nC;0,25;0,9\n")
    from_file = run({"name": "cdo", "portfolio": {"file": "names.csv", "rate": "hazard"}})
    inline = run({"name": "cdo", "losses": [0.5, 1, 0.25], "rates": [0.2, 0.4, 0.9]})
    assert list(from_file.summary["estimate"]) == list(inline.summary["estimate"])


def test_a_drawn_portfolio_follows_its_own_seed():
    def described(portfolio_seed, seed):
        model = {"name": "cdo", "portfolio": {"names": 4, "seed": portfolio_seed}}
        return glrsim.explain({"task": "sensitivity", "model": model, "seed": seed})

    assert described(3, 1) == described(3, 2) != described(4, 1)


def test_explain_shows_the_derived_weight():
    text = glrsim.explain({"task": "sensitivity", "model": "cdo", "estimator": ["glr", "fd", "conditional"]})
    assert "d = " in text and "log(x + 1)" in text and "conditional integrates out" in text


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"name": "cdo", "tranche": [0.3, 0.1]}, "model.tranche: the attachment 0.3 must be below"),
        ({"name": "cdo", "tranche": [3, 7]}, "Write 30% as 0.3"),
        ({"name": "cdo", "tranche": 0.3}, r"\[attachment, detachment\]"),
        ({"name": "cdo", "copula": "clayten"}, "Did you mean 'clayton'"),
        ({"name": "cdo", "parameters": {"theta": -1}}, "parameters.theta: the clayton copula needs"),
        ({"name": "cdo", "copula": "amh", "parameters": {"theta": 1}}, "from 0 to 0.9999"),
        ({"name": "cdo", "losses": [1, 1], "rates": [0.1, 0]}, "model.rates.1: must be greater than 0"),
        ({"name": "cdo", "losses": [1, 1], "rates": [0.1]}, "2 losses and 1 rates"),
        ({"name": "cdo", "losses": [1, 1]}, "'rates' is missing"),
        ({"name": "cdo", "losses": [0], "rates": [1]}, "every loss is 0"),
        ({"name": "cdo", "rates": [1], "portfolio": {"names": 3}}, "either this, or"),
        ({"name": "cdo", "portfolio": {"seed": 3}}, "number of 'names'"),
        ({"name": "cdo", "portfolio": {"file": "a.csv", "seed": 3}}, "goes with 'names'"),
        ({"name": "cdo", "kth": 2}, "model.kth: unknown key"),
        ({"name": "bds", "kth": 11}, "has 10 names"),
        ({"name": "bds", "leg": "premum"}, "Did you mean 'premium'"),
        ({"name": "bds", "premium_dates": [0.5, 2]}, "after the maturity"),
        ({"name": "bds", "premium_dates": [0.5], "premiums": [1, 1]}, "2 premiums and 1 dates"),
        ({"copula": "amh", "parameters": {"theta": 0.5}}, "needs 'name: cdo'"),
        ({"copula": "amh", "parameters": {"theta": 0.5}, "payoff": "max(t)"}, "a Python function"),
    ],
)
def test_bad_models(model, message):
    with pytest.raises(glrsim.InputError, match=message):
        run(model)


@pytest.mark.parametrize(
    ("row", "message"), [("0.5,-1", "must be above 0"), ("-2,1", "negative"), ("x,1", "'x'")]
)
def test_a_bad_row_is_named(row, message):
    Path("names.csv").write_text(f"loss,rate\n1,0.2\n{row}\n1,0.3\n")
    with pytest.raises(glrsim.InputError, match=rf"names.csv\D+3.*{message}"):
        run({"name": "bds", "portfolio": "names.csv"})


PAYOFF = {"copula": "amh", "parameters": {"theta": 0.5}, "payoff": lambda times: times.min()}


@pytest.mark.parametrize(
    ("model", "estimator", "message"),
    [
        ("cdo", "ipa", "payment jumps.*glr"),
        ("bds", "ipa", "payment jumps.*glr"),
        ({"name": "bds", "leg": "premium", "copula": "amh"}, "ipa", "is a count"),
        ({"name": "cdo", "copula": "amh", "parameters": {"theta": 0}}, "glr", "support moves.*conditional"),
        (PAYOFF, "conditional", "Use lr"),
    ],
)
def test_refusals_name_cause_and_remedy(model, estimator, message):
    with pytest.raises(glrsim.NotApplicableError, match=message):
        run(model, estimator)


def test_a_step_outside_the_copulas_range_is_refused():
    with pytest.raises(glrsim.InputError, match=r"estimator\.step: a step of 2"):
        run("cdo", {"name": "fd", "step": 2})


def test_a_payoff_of_the_wrong_shape_fails_clearly():
    with pytest.raises(glrsim.RunError, match="one number for each row"):
        run(PAYOFF)
