import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.tsa.api import VAR
from support import fitted, loglik
from zoo import NORMAL, integral, model

import glrsim

THREE = dict.fromkeys("xyw", NORMAL)


def draw(spec, size):
    data = glrsim.run({"task": "simulate", "model": spec, "data": {"simulate": size}, "seed": 1}).tables[
        "data"
    ]
    return data[["output_1", "output_2"]].to_numpy()


def assert_exact(result, log_density, start):
    exact = optimize.minimize(lambda theta: -log_density(*theta).sum(), start, method="Nelder-Mead", tol=1e-7)
    rows = fitted(result)
    assert rows["converged"].all()
    assert (abs(rows["estimate"] - exact.x) < 0.1 * rows["std_error"]).all()
    assert abs(loglik(result)["estimate"] + exact.fun) < 4.5 * loglik(result)["std_error"] + 0.01 < 0.6


def test_a_bivariate_model_with_a_common_factor():
    spec = model({"m": 1, "s": 0.7, "b": 1.5}, THREE, ["m + w + s * x", "exp(b * w + y)"])
    z = draw(spec, 120)
    pd.DataFrame(z, columns=["left", "right"]).to_csv("z.csv", index=False)
    config = {"model": spec, "data": {"file": "z.csv", "columns": ["left", "right"]}, "fit": ["m", "s", "b"]}
    logged = np.column_stack([z[:, 0], np.log(z[:, 1])])
    result = glrsim.run({**config, "seed": 1}, "out")
    assert_exact(
        result,
        lambda m, s, b: (
            stats.multivariate_normal.logpdf(logged, [m, 0], [[1 + s**2, b], [b, 1 + b**2]]) - logged[:, 1]
        ),
        [1, 0.7, 1.5],
    )
    assert result.tables["checks"]["component"].tolist() == [1, 1, 2, 2]


def test_a_bivariate_model_whose_support_has_edges():
    inputs = {"shared": "exponential(rate=r)", "a": "exponential(rate=s)", "b": "exponential(rate=1)"}
    spec = model({"r": 0.5, "s": 2}, inputs, ["shared + a", "shared + b"])
    z = draw(spec, 80)

    def log_density(r, s):
        def given(c):
            return r * s * np.exp(-r * c - s * (z[:, :1] - c) - (z[:, 1:] - c))

        return np.log(integral(given, 0 * z[:, 0], z.min(1)))

    assert_exact(glrsim.fit(spec, z, ["r", "s"], seed=1), log_density, [0.5, 2])


def test_a_vector_autoregression_matches_statsmodels():
    outputs = ["a * previous_1 + b * previous_2 + s * x", "c * previous_1 + d * previous_2 + r * x + t * y"]
    spec = model({"a": 0.5, "b": 0.2, "c": -0.3, "d": 0.4, "s": 1, "r": 0.5, "t": 2}, THREE, outputs)
    z = draw(spec, 200)
    exact, result = VAR(z).fit(1, trend="n"), glrsim.fit(spec, z, list(spec["parameters"]))
    np.testing.assert_allclose(fitted(result)["estimate"][:4], exact.coefs.ravel(), atol=1e-5)
    assert loglik(result)["estimate"] == pytest.approx(exact.llf)


@pytest.mark.parametrize(
    ("outputs", "options", "message"),
    [
        (["a * x", "2 * x"], {}, "no joint density"),
        (["a * x", "y"], {"estimator": "glr"}, "use conditional"),
        (["a * x", "y", "w"], {}, "3 outputs and the data 2"),
        (["a * x", "y + previous"], {}, "Did you mean 'previous_"),
    ],
)
def test_a_vector_that_cannot_be_fitted_is_refused(outputs, options, message):
    with pytest.raises(glrsim.InputError, match=message):
        glrsim.fit(
            model({"a": 1}, THREE, outputs), np.random.default_rng(1).normal(size=(9, 2)), "a", **options
        )


def test_a_regression_on_the_columns_of_a_file_matches_statsmodels():
    generator = np.random.default_rng(1)
    table = pd.DataFrame(
        {"Age": generator.uniform(20, 70, 100), "dose": generator.exponential(1e-3, 100), "note": "a"}
    )
    table["y"] = 3 + 0.1 * table["Age"] - 500 * table["dose"] + generator.normal(size=100)
    table.to_csv("trial.csv", index=False)
    spec = model({"a": 0, "b": 0, "c": 0, "s": 1}, {"e": NORMAL}, "a + b * age + c * dose + s * e")
    config = {"model": spec, "data": {"file": "trial.csv", "column": "y"}, "fit": list("abcs")}
    exact, rows = (
        sm.OLS(table["y"], sm.add_constant(table[["Age", "dose"]])).fit(),
        fitted(glrsim.run(config))[:3],
    )
    np.testing.assert_allclose(rows["estimate"], exact.params, rtol=1e-5)
    np.testing.assert_allclose(rows["std_error"], exact.bse * np.sqrt(97 / 100), rtol=1e-3)
    for name, message in (("doze", "Did you mean 'dose'"), ("y", "unknown name 'y'"), ("note", "line 2")):
        with pytest.raises(glrsim.InputError, match=message):
            glrsim.run(config, overrides={"model.output": f"a + b * {name} + c + s * e"})


def test_a_probit_is_two_atoms():
    x = np.linspace(-2, 2, 150)
    y = (0.3 + x + np.random.default_rng(1).normal(size=150) > 0) * 1.0
    spec = model({"a": 0, "b": 0}, {"e": NORMAL}, "a + b * x + e > 0")
    exact = sm.Probit(y, sm.add_constant(x)).fit(disp=False)
    rows = fitted(glrsim.fit(spec, y, ["a", "b"], covariates={"x": x}, seed=1))
    assert (abs(rows["estimate"] - exact.params) < 0.1 * exact.bse).all()
    np.testing.assert_allclose(rows["std_error"], exact.bse, rtol=0.05)


def test_each_subject_starts_afresh_however_the_rows_are_interleaved():
    z = np.random.default_rng(1).normal(size=(20, 3)).cumsum(0) + np.array([0, 50, -50])
    pd.DataFrame({"who": list("abc") * 20, "z": z.ravel()}).to_csv("panel.csv", index=False)
    config = {
        "model": "ar1",
        "data": {"file": "panel.csv", "column": "z", "subject": "who"},
        "fit": ["theta"],
    }
    row = fitted(glrsim.run(config)).iloc[0]
    assert row["estimate"] == pytest.approx((z[1:] * z[:-1]).sum() / (z[:-1] ** 2).sum())
    assert row["observations"] == 57
