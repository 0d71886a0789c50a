"""Lags, time, substeps, per-subject draws and vectors, against recursions written out in NumPy."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_within_errors, built

import glrsim
from glrsim.compile.codegen import vectorised
from glrsim.config.dialect import parse
from glrsim.data.dataset import Dataset, Observed
from glrsim.distributions.inputs import standardised
from glrsim.errors import InputError
from glrsim.inference.options import FreeParameter, make_box
from glrsim.models.process.simulation import Simulator
from glrsim.streams import Stream
from glrsim.symbolic.expressions import parameter_scope, read_expression
from glrsim.symbolic.nodes import symbol


def model_of(text):
    return parse(f"{{{text}}}")[0]


def table(text, **data):
    config = {"task": "simulate", "model": model_of(text), "data": {"simulate": 12, **data}, "seed": 1}
    return glrsim.run(config, jobs=1).tables["data"]


def blank(steps, subjects=1):
    return Dataset(Observed.points(np.zeros(steps * subjects)), np.repeat(np.arange(subjects), steps))


def test_a_simulation_recalls_outputs_inputs_states_lets_and_covariates():
    found = table(
        """inputs: {e: normal(), u: normal()}, initial: 7,
        let: {miss: output - time, half: s / 2},
        state: {s: {initial: 3, next: half + u}},
        output: "0.3 * lag(output, 3) + e + 2 * lag(e, k=2) + lag(s, 2) + 0.1 * lag(miss) + lag(half)
          + lag(price) + lag(lag(u))" """,
        covariates={"price": list(range(20, 32))},
    )
    y, e, u, s, price = (found[name].to_numpy() for name in ("output", "e", "u", "s", "price"))
    y, s, t = np.append([7] * 3, y), np.append([3] * 3, s), np.arange(2, 12)
    recalled = 0.3 * y[t] + 2 * e[t - 2] + s[t + 1] + 0.1 * (y[t + 2] - t) + s[t + 1] / 2 + price[t - 1]
    np.testing.assert_allclose(y[t + 3], recalled + e[t] + u[t - 2])


def test_a_long_lag_needs_no_compiling():
    found = table("inputs: {e: normal()}, initial: 1, output: lag(output, 100) / 2 + e", simulate=250)
    np.testing.assert_allclose(found["output"], found["output"].shift(100, fill_value=1) / 2 + found["e"])


def test_inputs_before_the_first_step_follow_their_joint_law():
    model = built(
        model_of("""per_subject: {a: normal(mean=1), b: normal(mean=2 * a)},
        inputs: {x: normal(mean=b), y: normal(mean=x, sd=3)}, output: lag(y, 2) - lag(x, 2) + lag(x)""")
    )
    first = Simulator(model).fill(blank(1, 600), Stream(1)).values[0]
    assert_within_errors(np.transpose([first, (first - 2) ** 2]), [2, 9 + 1 + 1 + 4], 1.0)


def test_a_per_subject_draw_lasts_and_time_restarts():
    found = table("per_subject: {a: normal()}, inputs: {e: normal()}, output: a * time + e", subjects=3)
    assert found.groupby("subject")["a"].nunique().tolist() == [1] * 3
    assert found["a"].nunique() == 3
    np.testing.assert_allclose(found["output"], found["a"] * np.tile(np.arange(1, 13), 3) + found["e"])


def test_looped_and_unrolled_substeps_have_the_moments_of_the_recursion():
    model = built(
        model_of("""substeps: 3, inputs: {e: normal(mean=x / 2), seen: normal(mean=x)},
        state: {x: {initial: 0, next: e + time}}, output: seen""")
    )
    mean, variance = 1 + 1 / 2 + 1 / 4, 1 + (1 + 1 / 4 + 1 / 16)
    looped = Simulator(model).fill(blank(2, 500), Stream(1)).values[0]
    step = model.transition
    groups = [each.standard for each in step.inputs], step.carried
    evaluate = vectorised([standardised(step.outputs[0], step.inputs)], *groups)
    (unrolled,) = evaluate(np.random.default_rng(1).normal(size=(len(step.inputs), 4000)), [0, 0, 1])
    for first in (looped[::2], unrolled):
        assert_within_errors(np.transpose([first, (first - mean) ** 2]), [mean, variance], 0.17)
    assert_within_errors(looped[1::2], mean / 8 + 2 * mean, 0.08)


def test_a_sensitivity_loops_over_many_substeps():
    model = model_of("""parameters: {t: 2}, substeps: 50, inputs: {e: normal(mean=t)},
        state: {x: {initial: 0, next: x + e / 50}}, output: x""")
    asked = {"horizon": 2, "measure": {"total": "(output > 4) + time + lag(x)"}, "seed": 1}
    config = {"task": "sensitivity", "model": model, "estimator": {"samples": 8192}, **asked}
    rows = glrsim.run(config, jobs=1).summary
    exact = [0.5 + 3 + 2, 2 / (0.2 * np.sqrt(2 * np.pi)) + 1]  # after two steps, x is normal(2 t, 0.2)
    np.testing.assert_array_less(rows["std_error"], [0.03, 0.2])
    np.testing.assert_array_less(abs(rows["estimate"] - exact), 4.5 * rows["std_error"])


def test_a_replica_keeps_the_rows_that_a_fit_takes_as_given():
    model = built(model_of("inputs: {e: normal(sd=1e-9)}, output: previous + 10 * lag(output, 2) + e"))
    data = Dataset(Observed.points(np.array([1.0, 2, 0, 0, 3, 4, 0, 5])), np.array([0, 0, 0, 0, 1, 1, 1, 2]))
    replica = Simulator(model).like(data, Stream(1))
    np.testing.assert_allclose(replica.values[0], [1, 2, 12, 32, 3, 4, 34, 5])


@pytest.mark.parametrize(
    ("text", "rows", "hidden"),
    [
        ("output: lag(output, 3) + e", 3, []),
        ("output: lag(output, 3) + e, initial: 0", 0, []),
        ("output: previous + lag(e)", 1, ["[lag 1 of e]"]),
        ("output: lag(h) * e, state: {h: {initial: 1, next: previous^2 + h}}", 1, []),
        ("output: h + e, per_subject: {a: normal()}, state: {h: {initial: a, next: h / 2}}", 0, ["a", "h"]),
    ],
)
def test_given_rows_and_hidden_values(text, rows, hidden):
    model = built(model_of(f"inputs: {{e: normal()}}, {text}"))
    assert (model.given_rows, sorted(map(str, model.hidden_states))) == (rows, hidden)
    assert list(model.starts) == list(model.transition.carried)


def test_a_measure_may_lag_an_output_that_the_model_forgets():
    model = model_of("parameters: {t: 2}, inputs: {e: normal(mean=t)}, output: e + 1")
    asked = {"horizon": 3, "measure": {"total": "time * output * lag(output, 2)"}, "seed": 1}
    config = {"task": "sensitivity", "model": model, "estimator": {"samples": 4096}, **asked}
    rows = glrsim.run(config, jobs=1).summary
    np.testing.assert_array_less(rows["std_error"], 0.4)
    np.testing.assert_array_less(abs(rows["estimate"] - [54, 36]), 4.5 * rows["std_error"])


def test_a_users_names_win():
    found = table(
        "parameters: {lag: 2, sum: 3, mean: 4}, inputs: {e: normal(mean=mean)}, output: lag * time + sum + e",
        covariates={"time": [5] * 12},
    )
    np.testing.assert_allclose(found["output"], 13 + found["e"])


def test_a_vector_recursion_is_its_matrix_form():
    found = table("""parameters: {A: [[0.5, 0.1], [-0.2, 0.3]]}, inputs: {e: normal(copies=2)},
        state: {s: {initial: 1, next: sum(s * A) + e}}, initial: [1, 2], output: s + previous[[2, 1]] / 2""")
    s, y = np.ones(2), np.array([1, 2])
    for _, row in found.iterrows():
        s = s @ [[0.5, 0.1], [-0.2, 0.3]] + [row["e[1]"], row["e[2]"]]
        y = s + y[::-1] / 2
        np.testing.assert_allclose([row["output_1"], row["output_2"], row["s[2]"]], [*y, s[1]])


def test_a_position_may_vary():
    found = table(
        "parameters: {mu: [10, 20, 30, 40, 50]}, inputs: {k: binomial(n=4, p=0.5)}, output: mu[k + 1]",
        simulate=200,
    )
    assert found["k"].nunique() == 5
    np.testing.assert_array_equal(found["output"], 10 * (found["k"] + 1))


def planned(length, output, **keys):
    model = {"parameters": {"t": 1}, "let": {"d": list(range(1, length + 1))}, "inputs": {"x": "uniform()"}}
    return {"task": "sensitivity", "model": model | {"output": output}, "wrt": ["t"], **keys}


@pytest.mark.parametrize("keys", [{"horizon": 12}, {"until": "time >= 12"}])
@pytest.mark.parametrize(("output", "total"), [("d[time] * t * x", "output"), ("t * x", "d[time] * output")])
def test_a_position_is_checked_for_as_long_as_the_path_runs(keys, output, total):
    keys = {**keys, "measure": {"total": total}}
    assert "Work:" in glrsim.explain(planned(12, output, **keys))
    with pytest.raises(InputError, match="reaches 12, but must be a whole number from 1 to 11"):
        glrsim.explain(planned(11, output, **keys))


def test_a_position_that_leaves_late_is_refused():
    with pytest.raises(InputError, match="reaches 401"):
        glrsim.explain(planned(400, "d[time] * t * x", horizon=520))


def test_a_counter_is_checked_over_the_rows_and_their_substeps():
    text = "let: {d: [1, 2, 3, 4, 5, 6]}, inputs: {e: normal()}, state: {k: {initial: 0, next: k + 1}}"
    found = table(f"{text}, substeps: 2, output: d[k] + e", simulate=3)
    np.testing.assert_allclose(found["output"] - found["e"], [2, 4, 6])
    with pytest.raises(InputError, match="reaches 8"):
        table(f"{text}, substeps: 2, output: d[k] + e", simulate=4)


FORMS = {
    "sum(a * b)": lambda a, b: a @ b,
    "mean(abs(a - b[1]))": lambda a, b: np.abs(a - b[0]).mean(),
    "max(min(a, b, 1))": lambda a, b: np.minimum(np.minimum(a, b), 1).max(),
    "min([0, a, -b])": lambda a, b: min(0, *a, *-b),
    "sum(if(a > 0 and not b > 0, a^2, 1))": lambda a, b: np.where((a > 0) & (b <= 0), a**2, 1).sum(),
    "max([a, b])[1]": lambda a, b: max(a[0], b[0]),
}


@settings(max_examples=30)
@given(st.sampled_from(list(FORMS)), st.lists(st.tuples(*[st.integers(-9, 9)] * 2), min_size=1, max_size=7))
def test_vector_expressions_agree_with_numpy(text, pairs):
    values = {
        f"{name}[{k}]": x for k, pair in enumerate(pairs, 1) for name, x in zip("ab", pair, strict=True)
    }
    expr = read_expression(text, parameter_scope(values))
    (found,) = vectorised([expr], map(symbol, values))(list(values.values()))
    assert found == pytest.approx(FORMS[text](*np.transpose(pairs)))


def test_brackets_of_an_expression_need_no_quotes():
    text = "a: {b: x[1][2] + y[k[1]], c: f(p=[1, 2], q=[[1, 0], [0, 1]]), d: [m[1], 2]}"
    expected = {"b": "x[1][2] + y[k[1]]", "c": "f(p=[1, 2], q=[[1, 0], [0, 1]])", "d": ["m[1]", 2]}
    assert parse(text)[0] == {"a": expected}


def test_an_element_overrules_its_vector():
    model = built(
        model_of("parameters: {m[2]: 5, m: [1, 2, 3]}, inputs: {e: normal(mean=m)}, output: sum(e)")
    )
    assert model.parameters == {"m[1]": 1, "m[2]": 5, "m[3]": 3}
    free = {"m[3]": FreeParameter(bounds=(2, 4)), "m": FreeParameter(start=[7, 8, 9], bounds=(0, 10))}
    box = make_box(free, model.parameters)
    found = dict(zip(box.names, zip(box.start, box.high, strict=True), strict=True))
    assert found == {"m[1]": (7, 10), "m[2]": (8, 10), "m[3]": (3, 4)}


def test_a_vector_of_coefficients_is_fitted_by_least_squares():
    generator = np.random.default_rng(1)
    x = generator.normal(size=40)
    design = np.transpose([np.ones(40), x, np.arange(1, 41)])
    y = design @ [1, 2, 0.1] + generator.normal(size=40)
    model = model_of("parameters: {b: [0, 0, 0]}, inputs: {e: normal()}, output: sum(b * [1, x, time]) + e")
    data = {"values": y.tolist(), "covariates": {"x": x.tolist()}}
    rows = glrsim.run({"model": model, "data": data, "fit": ["b"]}, jobs=1).summary.set_index("parameter")
    exact = np.linalg.lstsq(design, y, rcond=None)[0]
    np.testing.assert_allclose(rows.loc[["b[1]", "b[2]", "b[3]"], "estimate"], exact, atol=1e-3)


@pytest.mark.parametrize(
    ("text", "key", "words"),
    [
        ("output: m[0]", "output", "run from 1 to 3"),
        ("output: m[1.5]", "output", "no element 1.5"),
        ("output: e[1]", "output", "'e' is one number"),
        ("output: sum(e)", "output", "reduces a vector"),
        ("output: sum(e, e)", "output", "sum([a, b])"),
        ("output: m + [1, 2]", "output", "a vector of 2 meets one of 3"),
        ("output: m[k]", "output", "a parameter cannot be a position"),
        ("output: m[(e > 0) * 2]", "", "Add 1"),
        ("output: lag(e, 0)", "output", "from 1 to 400"),
        ("output: lag(e, k)", "output", "a fixed number"),
        ("output: lag(lag(e, 400))", "output", "over 400 steps"),
        ("output: lag(e, steps=2)", "output", "lag(x, k)"),
        ("output: output + e", "output", "not known yet"),
        ("output: [previous, e]", "output", "previous_1"),
        ("output: a, let: {a: lag(a) + e}", "let.a", "under 'state'"),
        ("output: e, substeps: 2", "substeps", "only a 'state'"),
        ("output: e, substeps: 5000", "substeps", "1000"),
        ("output: a, per_subject: {a: normal(mean=e)}", "per_subject.a", "before 'e'"),
        ("output: a, per_subject: {a: normal(mean=time)}", "per_subject.a", "before 'time'"),
        ("output: a, per_subject: {a: normal(mean=x)}", "per_subject.a", "changes within one, at row 2"),
        ("output: a, per_subject: {a: normal(copies=1e9)}", "per_subject.a", "from 1 to 1,000"),
        ("output: a, per_subject: {a: normal(mean=m, copies=2)}", "per_subject.a", "a vector of 3"),
        (
            "output: sum(lag(e * s, 400)), state: {s: {initial: [m, 0, 0], next: s}}",
            "",
            "2,000",
        ),
        ("output: s, state: {s: {initial: [0, 0], next: m}}", "state.s.next", "Make them equal"),
        ("output: s, state: {s: {initial: 0, next: s + lag(s) + e}}", "state.s.next", "lag(s, 2)"),
    ],
)
def test_a_misuse_names_its_key_and_a_remedy(text, key, words):
    model = model_of(f"parameters: {{m: [1, 2, 3], k: 2}}, inputs: {{e: normal()}}, {text}")
    config = {"task": "simulate", "model": model, "data": {"simulate": 2, "covariates": {"x": [1, 2]}}}
    with pytest.raises(InputError, match=re.escape(words)) as caught:
        glrsim.explain(config)
    assert ".".join(map(str, caught.value.key)) == f"model.{key}".rstrip(".")
