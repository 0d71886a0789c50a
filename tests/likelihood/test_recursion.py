"""States that the data determine, against loops that are written out."""

import numpy as np
import pytest
from likelihood.series import assert_matches, plan_of, tables_at_start, task_of
from scipy import stats

from glrsim.errors import InputError
from glrsim.streams import Stream

GENERATOR = np.random.default_rng(1)
Y, COUNTS = GENERATOR.normal(size=40), GENERATOR.poisson(3, 40)
GARCH = {"mu": 0.1, "omega": 0.2, "alpha": 0.2, "beta": 0.6}


def variances(y, mu, omega, alpha, beta, leverage=0.0):
    """Of the rows after a first shock of 0."""
    found, h, shock = [], omega / (1 - beta), 0.0
    for value in y:
        found.append(h := omega + (alpha + leverage * (shock < 0)) * shock**2 + beta * h)
        shock = value - mu
    return np.array(found)


def garch(y, mu, *others):
    return stats.norm.logpdf(y, mu, np.sqrt(variances(y, mu, *others))).sum()


def garch_model(impact="alpha * (previous - mu)^2", **more):
    return {
        "parameters": GARCH | more,
        "inputs": {"z": "normal()"},
        "state": {"h": {"initial": "omega / (1 - beta)", "next": f"omega + {impact} + beta * h"}},
        "initial": "mu",
        "output": "mu + sqrt(h) * z",
    }


def test_garch_restarts_for_each_subject(tmp_path):
    task = task_of(tmp_path, garch_model(), {"y": Y, "who": [1, 2] * 20}, {"subject": "who"})
    assert_matches(task, "Recursion", lambda *theta: garch(Y[::2], *theta) + garch(Y[1::2], *theta))
    filtered = tables_at_start(task)["filtered"].set_index("row")
    np.testing.assert_allclose(filtered["mean"][np.arange(2, 41, 2)], variances(Y[1::2], *GARCH.values()))


def test_an_input_that_the_output_reveals_is_known(tmp_path):
    model = {
        "parameters": GARCH | {"leverage": 0.1},
        "inputs": {"z": "normal()"},
        "let": {"variance": "omega + (alpha + leverage * (shock < 0)) * shock^2 + beta * h"},
        "state": {
            "h": {"initial": "omega / (1 - beta)", "next": "variance"},
            "shock": {"initial": 0, "next": "sqrt(variance) * z"},
        },
        "output": "mu + shock",
    }
    assert_matches(task_of(tmp_path, model, {"y": Y}), "Recursion", lambda *theta: garch(Y, *theta))


def test_counts_whose_mean_follows_them_may_end_censored(tmp_path):
    model = {
        "parameters": {"a": 1, "b": 0.3, "c": 0.4},
        "inputs": {"n": "poisson(rate)"},
        "state": {"rate": {"initial": 3, "next": "a + b * previous + c * rate"}},
        "output": "n",
    }

    def reference(a, b, c):
        rates = [3]
        for count in COUNTS[:-1]:
            rates.append(a + b * count + c * rates[-1])
        return stats.poisson.logpmf(COUNTS[1:-1], rates[1:-1]).sum() + stats.poisson.logsf(
            COUNTS[-1] - 1, rates[-1]
        )

    columns = {"y": COUNTS, "last": [0] * 39 + [1]}
    assert_matches(task_of(tmp_path, model, columns, {"censored": {"right": "last"}}), "Recursion", reference)
    with pytest.raises(InputError, match=r"line 41.*cannot be 2\.5"):
        task_of(tmp_path, model, {"y": [*COUNTS[:-1], 2.5]})


def test_a_stock_censors_the_demand(tmp_path):
    model = {
        "parameters": {"m": 3},
        "inputs": {"demand": "exponential(mean=m)"},
        "state": {
            "stock": {"initial": 4, "next": "stock - min(demand, stock) + 2"},
            "sales": {"initial": 0, "next": "min(demand, stock)"},
        },
        "output": "sales",
    }
    stock, sales, is_out = 4, [], []
    for demand in np.random.default_rng(2).exponential(3, 40).round(3):
        sales.append(min(demand, stock))
        is_out.append(demand >= stock)
        stock += 2 - sales[-1]
    task = task_of(tmp_path, model, {"y": np.round(sales, 3)})
    assert_matches(task, "Recursion", lambda m: -sum(sales) / m - (40 - sum(is_out)) * np.log(m))


def test_an_input_that_is_left_over_is_averaged(tmp_path):
    model = garch_model(noise=0.3) | {"output": "mu + sqrt(h) * z + noise * e"}
    model["inputs"] |= {"e": "normal()"}
    task = task_of(tmp_path, model, {"y": Y})
    found = plan_of(task).likelihoods(task.source.layout)[0].objective(2**12, Stream(0))(task.box.start)

    def reference(*theta):
        return stats.norm.logpdf(Y, theta[0], np.sqrt(variances(Y, *theta[:4]) + theta[4] ** 2)).sum()

    slopes = [
        (reference(*task.box.start + x) - reference(*task.box.start - x)) / 2e-6 for x in 1e-6 * np.eye(5)
    ]
    assert found.loglik == pytest.approx(reference(*task.box.start), abs=0.05)
    np.testing.assert_allclose(found.score, slopes, atol=0.1, rtol=0.02)


@pytest.mark.parametrize("initial", [None, 0.5])
def test_lags_are_covariates(tmp_path, initial):
    model = {
        "parameters": {"a": 0.3, "b": -0.2, "sd": 1},
        "inputs": {"e": "normal(sd=sd)"},
        "output": "a * previous + b * lag(output, 3) + e",
    } | ({"initial": initial} if initial else {})
    y = np.append([initial] * 3, Y) if initial else Y
    task = task_of(tmp_path, model, {"y": Y})
    assert_matches(
        task, "Lags", lambda a, b, sd: stats.norm.logpdf(y[3:], a * y[2:-1] + b * y[:-3], sd).sum()
    )
    assert tables_at_start(task)["diagnostics"]["row"].tolist() == list(range(44 - len(y), 41))
    assert task.request.count(task.source.layout) == len(y) - 3


def test_a_jump_that_a_parameter_moves_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"no gradient can find 'mu'.*sweep"):
        task_of(tmp_path, garch_model("alpha * (previous > mu)"), {"y": Y})


def test_a_lagged_shock_from_before_the_first_row_is_integrated_out(tmp_path):
    model = {
        "parameters": GARCH | {"df": 7},
        "inputs": {"shock": "student_t(df, scale=sqrt(h))"},
        "state": {"h": {"initial": 1, "next": "omega + alpha * lag(shock)^2 + beta * h"}},
        "output": "mu + shock",
    }

    def reference(mu, omega, alpha, beta, df):
        angles = np.linspace(-1, 1, 2001)[1:-1] * np.pi / 2
        h, shock = 1.0, np.tan(angles)
        total = stats.t.pdf(shock, df) * (1 + shock**2) * np.pi / 2000
        for value in Y:
            h, shock = omega + alpha * shock**2 + beta * h, value - mu
            total = total * stats.t.pdf(shock, df, scale=np.sqrt(h))
        return np.log(total.sum())

    task = task_of(tmp_path, model, {"y": Y})
    assert_matches(task, "Presample", reference, tolerance=1e-3)
    filtered = tables_at_start(task)["filtered"]
    assert (filtered["high"] - filtered["low"])[[0, 39]].round(4).gt(0).tolist() == [True, False]


def test_a_lagged_count_from_before_the_first_row_is_summed_out(tmp_path):
    model = {
        "parameters": {"a": 1, "b": 0.3, "c": 0.4},
        "inputs": {"n": "poisson(rate)"},
        "state": {"rate": {"initial": "a / (1 - b - c)", "next": "a + b * lag(n) + c * rate"}},
        "output": "n",
    }

    def reference(a, b, c):
        rate, count = a / (1 - b - c), np.arange(60)
        total = stats.poisson.pmf(count, rate)
        for value in COUNTS:
            rate, count = a + b * count + c * rate, value
            total = total * stats.poisson.pmf(value, rate)
        return np.log(total.sum())

    assert_matches(task_of(tmp_path, model, {"y": COUNTS}), "Presample", reference)


def test_a_forced_differential_equation_in_many_substeps(tmp_path):
    model = {
        "parameters": {"rate": 0.5, "first": 0.2},
        "inputs": {"e": "normal()"},
        "state": {
            "clock": {"initial": 0, "next": "clock + 0.05"},
            "size": {"initial": "first", "next": "size + 0.05 * rate * size * (1 + sin(clock) - size)"},
        },
        "substeps": 20,
        "output": "size + e",
    }

    def reference(rate, first):
        sizes = [first]
        for clock in 0.05 * np.arange(800):
            sizes.append(sizes[-1] + 0.05 * rate * sizes[-1] * (1 + np.sin(clock) - sizes[-1]))
        return stats.norm.logpdf(Y, sizes[20::20]).sum()

    assert_matches(task_of(tmp_path, model, {"y": Y}), "Recursion", reference)
