import pickle
from pathlib import Path

import pytest

import glrsim
from glrsim.config.models import builtin_file
from glrsim.gradients.laws.options import read_points
from glrsim.report.figures.distribution import draw
from glrsim.tasks.registry import make_task


def config(output=None, **more):
    inputs = {"x": "normal()", "y": "normal()"}
    model = {"parameters": {"t": 1}, "inputs": inputs, "output": output} if output else "exponential_sum"
    return {"task": "distribution", "model": model, "at": [0.5], **more}


def notes(given):
    return " ".join(pickle.loads(pickle.dumps(make_task(given, Path()))).notes)


def test_the_starter_config_draws_bands_and_variances():
    overrides = {"estimator": {"name": "auto", "samples": 1024}, "at.step": 0.5}
    result = glrsim.run(builtin_file("exponential_sum"), overrides=overrides, jobs=1)
    assert result.summary.groupby("quantity").size().to_dict() == {
        **dict.fromkeys(["cdf", "density", "cdf_derivative", "density_derivative"], 16),
        **dict.fromkeys(["quantile", "quantile_derivative"], 2),
    }
    bands, variances = (chart.figure.axes for chart in draw(result))
    assert len(bands) == len(variances) == 6 and bands[1].collections and variances[1].get_yscale() == "log"


def test_grids_hold_their_ends_and_round_numbers():
    assert read_points({"from": 0.1, "to": 0.4, "step": 0.1}).tolist() == [0.1, 0.2, 0.3, 0.4]
    assert read_points({"from": -1, "to": 1, "points": 3}).tolist() == [-1, 0, 1]
    assert read_points([2, 1, 2]).tolist() == [2, 1]


def test_auto_bins_when_conditioning_would_be_slow():
    assert "uses conditional" in notes(config())
    many = config(at={"from": 0.01, "to": 10, "step": 0.01}, estimator={"samples": 1e6})
    assert "uses glr with the best mix" in notes(many)


def test_a_density_derivative_that_would_lose_a_term_is_left_out_or_refused():
    assert "density derivative in t is left out" in notes(config("t * (x^2 + y^2)", wrt="t"))
    with pytest.raises(glrsim.NotApplicableError, match="Use fd"):
        notes(config("t * (x^2 + y^2)", wrt="t", quantities=["density_derivative"]))


def test_an_atom_is_pointed_out():
    assert "equals 0 with a probability of about 0.5" in notes(config("max(0, x + y)"))


def test_a_count_has_a_cdf():
    result = glrsim.run(config("(x > 0) + (y > 0)", at=[1], quantities="cdf", seed=1), jobs=1).summary
    assert abs(result["estimate"][0] - 0.75) <= 4 * result["std_error"][0] < 0.002


def test_a_point_that_few_samples_reach_gives_a_warning():
    result = glrsim.run(config(at=[10], estimator={"name": "glr", "samples": 1e4}, seed=1), jobs=1)
    assert "a few samples carry" in result.warnings[0]


def test_explain_shows_edge_terms_and_roots():
    text = glrsim.explain(config(estimator=["glr", "conditional", "fd"], quantiles=[0.5]))
    assert (
        "level:  -log(u2)   (edge term at u1 = 1)\n      weight: 1/theta" in text
        and "= [z] at u" in text
        and "central differences" in text
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (config("t * sin(x)", estimator="glr"), "not integrable. Use the conditional"),
        (config("max(x, y)", estimator="glr"), "kink.*Use the conditional"),
        (config("x^2 + y", estimator={"name": "glr", "pivot": "x"}), "Use another pivot"),
        (config("(t - 1) * x + y", estimator={"name": "conditional", "pivot": "x"}), "not always change"),
        (config("y + floor(t * x)", wrt="t"), "no unbiased estimator applies"),
        (config("floor(x)", quantities=["density"]), "no density. Ask for 'mass'"),
    ],
)
def test_refusals_name_cause_and_remedy(given, message):
    with pytest.raises(glrsim.NotApplicableError, match=message):
        notes(given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (config(at=None), "say where"),
        (config(at=[1, "a"]), "at.1"),
        (config(at={"from": 1, "to": 0, "step": 1}), "'to' must be above"),
        (config(at={"from": 0, "to": 1}), "either a 'step'"),
        (config(at={"from": 0, "to": 1, "step": 1e-9}), "Widen its step"),
        (config(quantiles=[95]), "quantiles.0: must be less than 1"),
        (config(quantiles=[1e-9]), "away from 0 and 1"),
        (config(quantiles=[0.999], estimator={"samples": 1000}), "at least 10,000 samples"),
        (config(wrt="thta"), "Did you mean 'theta'"),
        (config(quantities=["cdf_derivative"]), "needs 'wrt'"),
        (config(estimator={"name": "glr", "pivot": "u3"}), "no input 'u3'"),
        (config("x + log(t)", wrt="t", estimator={"name": "fd", "step": 3}), "Use a smaller step"),
        (config("log(x)"), "undefined"),
        (config("t"), "not random"),
        (config("x + previous"), "say how many steps"),
    ],
)
def test_bad_configs(given, message):
    with pytest.raises(glrsim.InputError, match=message):
        notes(given)
