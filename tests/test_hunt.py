"""The hunt of scripts/hunt.py: a slice of it, and that its oracle and its judge can be trusted."""

import json
import math
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import glrsim

SCRIPTS = Path(__file__).parents[1] / "scripts"
sys.path.insert(0, str(SCRIPTS))

from hunting import laws, oracle, tree, trial, workers  # noqa: E402
from hunting.case import Case, Figure, Form, Quantity  # noqa: E402
from hunting.generator import KINDS, NASTY_PERCENT, generate  # noqa: E402
from hunting.judge import FAULTS, gap, judge  # noqa: E402
from hunting.model import Model, Points  # noqa: E402

X, T = tree.name("x"), tree.name("t")
SLICE = range(8)


def planted(task, output, **keys):
    model = Model({"t": 0.7}, {"x": laws.LAWS["normal"](0, 1)}, (output,))
    return Case(task, model, ("t",), forms=(Form(model),), seed=1, **keys)


def answers_to(case):
    answers = []
    for form in case.forms:
        trial.write_files(case, form, path := Path("model.yaml"))
        answers.append(trial.ask(case, form, path))
    return answers


def test_a_slice_of_the_hunt_finds_no_fault():
    cases = [replace(case := generate(1, index), forms=case.forms[-1:]) for index in SLICE]
    verdicts = [judge(case, answers_to(case)) for case in cases]
    assert [each.messages for each in verdicts if each.outcome in FAULTS] == []
    assert sum(each.outcome == "answered" for each in verdicts) >= len(SLICE) * 2 / 3


def test_the_judge_flags_a_planted_wrong_answer_unless_it_comes_with_a_warning():
    case, key = planted("sensitivity", tree.call("max", X, T)), Quantity("derivative", "t")
    (answer,) = answers_to(case)
    assert judge(case, [answer]).outcome == "answered"
    value, error, _ = answer.figures[key]
    for figure in (Figure(value + 9 * error, error), Figure(0, 0), Figure(value, math.nan)):
        bad = replace(answer, figures={**answer.figures, key: figure})
        assert judge(case, [bad]).outcome == "wrong"
    assert judge(case, [replace(bad, outcome="warned")]).outcome == "warned"
    assert judge(replace(case, has_derivative=False), [answer]).outcome == "wrong"


def test_two_forms_of_a_fit_must_agree_far_within_the_statistical_error():
    case, key = planted("fit", T + X, subjects=400, starts={"t": 1}), Quantity("fitted", "t")
    (answer,) = answers_to(case)
    twice = replace(case, forms=case.forms * 2)
    value, error, _ = answer.figures[key]
    assert judge(twice, [answer, answer]).outcome == "answered"
    for figure in (Figure(value + error / 4, error), Figure(value, error * 0.7)):
        assert judge(twice, [answer, replace(answer, figures={key: figure})]).outcome == "wrong"


@pytest.mark.parametrize(
    ("error", "outcome"),
    [
        (glrsim.NotApplicableError("glr: the slope reaches zero"), "refused"),
        (glrsim.RunError("auto: the density is zero for row 3"), "refused"),
        (glrsim.RunError("auto: ZeroDivisionError: division by zero"), "crashed"),
        (KeyError("x"), "crashed"),
    ],
)
def test_a_crash_is_told_from_a_refusal(monkeypatch, error, outcome):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(glrsim, "run", fail, raising=False)
    assert answers_to(planted("sensitivity", T * X))[0].outcome == outcome


def test_the_oracle_agrees_with_closed_forms():
    q, z, normal = stats.norm.ppf(0.8), 0.4, stats.norm(0, 0.7)
    exact = {
        Quantity("cdf", "", z): normal.cdf(z),
        Quantity("density", "", z): normal.pdf(z),
        Quantity("cdf_derivative", "t", z): -z / 0.7 * normal.pdf(z),
        Quantity("density_derivative", "t", z): (z**2 / 0.7**2 - 1) / 0.7 * normal.pdf(z),
        Quantity("quantile", "", 0.8): 0.7 * q,
        Quantity("quantile_derivative", "t", 0.8): q,
        Quantity("mean"): stats.norm.sf(0.7),
        Quantity("derivative", "t"): -stats.norm.pdf(0.7),
    }
    cases = (
        planted("distribution", T * X, points=(z,), levels=(0.8,)),
        planted("sensitivity", tree.call(">", X, T)),
    )
    found = {
        key: each for case in cases for key, each in oracle.truths(case, oracle.efforts(case)[0]).items()
    }
    for key, value in exact.items():
        assert gap(Figure(value, 0), found[key]) < 4 and found[key].error + found[key].slack < 0.02, key


def test_the_oracle_allows_for_a_kink_within_its_step():
    case = planted("sensitivity", tree.call("max", T, 0.699) + X / 1000)
    slope = oracle.truths(case, oracle.EFFORTS[0])[Quantity("derivative", "t")]
    assert abs(slope.value - 1) > 0.4 and gap(Figure(1, 0), slope) < 1


def test_a_model_depends_only_on_the_seed_and_its_number():
    assert generate(1, 5) == generate(1, 5) != generate(2, 5)
    assert sum(KINDS.values()) == pytest.approx(100) and pytest.approx(5) == NASTY_PERCENT


def test_every_form_is_the_plain_model_in_disguise():
    for case in (generate(3, index) for index in range(40)):
        points = Points(np.random.default_rng(1), 64, sobol=False)
        case = replace(case, steps=min(case.steps, 4))
        for form in case.forms:
            disguised = (replace(case, model=form.model).measured(points) - form.offset) / form.unit
            assert disguised == pytest.approx(case.measured(points), rel=1e-6, abs=1e-6)


def test_a_hung_worker_is_replaced_and_a_hunt_resumes(tmp_path):
    found = workers.records(workers.Hunt(1, tmp_path, seconds=0.001), [0, 1], jobs=1)
    lines = [json.dumps(record) for record in found]
    (tmp_path / "seed-1.jsonl").write_text("\n".join([*lines, '{"model": 2, "ta']))
    command = [sys.executable, SCRIPTS / "hunt.py", "--models", "2", "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
    assert done.returncode == 1 and not done.stderr
    assert "| 2 (100.0%) |" in done.stdout and done.stdout.count("): hung") == 2 <= done.stdout.count(
        "\ntask: "
    )
