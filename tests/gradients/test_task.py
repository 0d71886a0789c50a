"""Refusals, bad input, explanations, figures and the shipped studies."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from gradients.cases import CASES, EXP, NORMAL, UNIFORM, Case, Phi, build, derivatives, tables

import glrsim
from glrsim.report.figures.sensitivity import draw

STUDIES = sorted((Path(__file__).parents[2] / "configs").glob("dorsman-*.yaml"))


def config(inputs, output, t=1, estimator="auto", **more):
    return Case(inputs, output, t, Phi, "").config(estimator, **more)


@pytest.mark.parametrize(
    ("name", "estimator", "cause"),
    [
        ("threshold", "ipa", "moves the jump in"),
        ("threshold", "lr", "structural parameter"),
        ("moving support", "lr", "moves the support of 'x'"),
        ("singular", "glr", "Jacobian is singular"),
        ("two roots", "glr", "Jacobian is singular"),
        ("beta", "ipa", "the shape of 'x'"),
        ("geometric", "ipa", "discrete input 'n'"),
        ("no closed form", "conditional", "closed form"),
        ("inventory", "glr", "does not die out at its edge"),
        ("python", "ipa", "payoff function"),
        ("hidden jump", "ipa", "a pole"),
    ],
)
def test_a_refusal_gives_its_cause(name, estimator, cause):
    with pytest.raises(glrsim.NotApplicableError, match=cause):
        build(CASES[name].config(estimator))


@pytest.mark.parametrize("estimator", ["ipa", "conditional"])
def test_a_jump_written_twice_is_not_taken_for_none(estimator):
    with pytest.raises(glrsim.NotApplicableError, match="Use glr"):
        build(config({"x": EXP}, "(x > t) * (2 * x > 2 * t)", estimator=estimator))


@pytest.mark.parametrize("output", ["abs(x - t) > 0", "max(max(0, x - t), -1 - x) > 0"])
def test_a_surface_that_is_touched_is_not_taken_as_crossed(output):
    with pytest.raises(glrsim.NotApplicableError, match="a kink inside it"):
        build(config({"x": EXP}, output, estimator="conditional"))


@pytest.mark.parametrize(
    ("inputs", "output", "estimators"),
    [
        ({"n": "poisson(2)"}, "n > t", ["auto", "ipa", "fd"]),
        ({"n": "poisson(2)"}, "min(n, t)", ["auto", "ipa"]),
        ({"u": UNIFORM}, "u < t", ["glr", "conditional"]),
    ],
)
def test_a_mean_without_a_derivative_is_refused(inputs, output, estimators):
    for estimator in estimators:
        with pytest.raises(glrsim.NotApplicableError, match="scheme: forward"):
            build(config(inputs, output, estimator=estimator))


RATE = {"x": "exponential(rate=t)"}


@pytest.mark.parametrize(
    ("given", "key", "message"),
    [
        (config(RATE, "x", wrt="tt"), ("wrt",), "Did you mean 't'"),
        (config(RATE, "x", at=[1, -1]), ("at",), "where t is -1, 'rate' of the input 'x' is not above 0"),
        (config(RATE, "x", at={"t": "many"}), ("at",), "values of a parameter"),
        (config(RATE, "x + previous"), (), "horizon: 10"),
        (config(RATE, "x + previous", horizon=2), ("model",), "'initial' is missing"),
        (config(RATE, "x", measure={"mean": "outptu"}), ("measure", "mean"), "Did you mean 'output'"),
        (config(RATE, "x", measure={"mean": "x", "final": "x"}), ("measure",), "exactly one"),
        (config(RATE, "x", horizon=2, measure={"mean": "previous"}), ("model",), "in a 'state'"),
        (config(RATE, "log(x - 1)"), ("model",), "not finite"),
        (config({"y": NORMAL, "x": "normal(t, y)"}, "x"), ("model",), "'sd' of the input 'x' is negative"),
        (config(RATE, "x", estimator={"name": "fd", "step": 3}), ("estimator", "step"), "takes 't' to -0.5"),
        (config(RATE, "x", estimator={"name": "glr", "pivot": "z"}), ("estimator", "pivot"), "not an input"),
        (config(RATE, "x", estimator={"samples": 10, "target_error": 1}), ("estimator",), "not both"),
        (config(RATE, "x", estimator={"scrambles": 8}), ("estimator",), "sampler: sobol"),
        (config(RATE, lambda xx: xx), ("model", "output"), "Did you mean 'x'"),
        (config(RATE, lambda x: x.sum()), ("model",), "one value per sample"),
        (config(RATE, lambda x: 1 if x > 0 else 0), ("model",), "must take and return arrays"),
    ],
)
def test_bad_input_is_named(given, key, message):
    with pytest.raises(glrsim.InputError, match=message) as error:
        build(given)
    assert error.value.key == key


def test_an_input_that_is_mentioned_to_no_effect_is_still_drawn():
    given = config({"y": "lognormal(0, t)"}, "t * (y > 0)", estimator={"name": "glr", "samples": 5_000})
    assert derivatives(tables(given)["summary"])["estimate"].item() == pytest.approx(1, abs=0.1)


def test_a_value_that_the_pilot_missed_fails_the_run():
    with pytest.raises(glrsim.RunError, match="not finite"):
        glrsim.run(config(RATE, "log(12 - x)", estimator={"name": "lr", "samples": 3e6}, seed=1), jobs=1)


def test_auto_says_why():
    assert "conditional (pivot" in build(CASES["threshold"].config("auto")).notes[0]
    text = glrsim.explain(CASES["threshold"].config("auto"))
    assert "not ipa: 't' moves the jump" in text
    assert "per sample in the pilot run" in text


@pytest.mark.parametrize("name", ["inventory", "claim size", "python"])
def test_every_kind_of_model_is_explained(name):
    for latex in (False, True):
        assert "Derivative in t" in glrsim.explain(CASES[name].config(["auto", "fd"]), latex=latex)


def test_a_pickled_task_has_the_same_plan():
    task = build(CASES["claim level"].config("auto"))
    assert pickle.loads(pickle.dumps(task)).plans["auto"].readings.passes[0].tracks == (
        task.plans["auto"].readings.passes[0].tracks
    )


def test_a_replication_does_not_depend_on_their_number():
    one, three = (
        derivatives(tables(CASES["queue"].config({"samples": 1_000}, replications=n))["replications"])
        for n in (1, 3)
    )
    np.testing.assert_array_equal(one["estimate"], three["estimate"][:1])


@pytest.mark.parametrize(
    ("more", "names"),
    [
        ({}, ["comparison"]),
        ({"at": [1.8, 2, 2.5]}, ["curves"]),
        ({"sweep": {"model.parameters.t": [1, 2, 3]}}, ["sweep", "comparison"]),
    ],
)
def test_figures(more, names):
    entries = [{"name": each, "samples": 2_000} for each in ("ipa", "lr")]
    charts = list(draw(glrsim.run(CASES["moment"].config(entries, seed=1, **more), jobs=1)))
    assert [chart.name for chart in charts] == names
    assert all(axes.has_data() for chart in charts for axes in chart.figure.axes)


@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
def test_a_study_is_valid(path):
    assert "Derivative in" in glrsim.explain(path)
