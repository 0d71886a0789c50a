"""Do the intervals of a task with `parameters_from` cover the truth?

`quantiles` fits a law to each of 2,000 simulated data sets, and asks for a high quantile. `orders` has a
newsvendor fit lognormal demand to each of 400, and choose an order from that fit, on a small sample so that
both errors count. Usage: python scripts/input_coverage.py quantiles|orders [DATA_SETS [INTERVALS]]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import glrsim
from glrsim.store.fits import read_fits

Z = stats.norm.ppf(0.975)
# The law, its true parameters, the number of rows, the quantile's level, and its exact value.
QUANTILES = [
    ("gumbel(a, b)", {"a": 100, "b": 20}, 40, 0.99, stats.gumbel_r.ppf),
    ("lognormal(mu=a, sigma=b)", {"a": 3, "b": 0.5}, 30, 0.99, lambda p, *x: np.exp(stats.norm.ppf(p, *x))),
    ("gamma(shape=a, scale=b)", {"a": 2, "b": 5}, 30, 0.95, lambda p, a, b: stats.gamma.ppf(p, a, scale=b)),
    ("poisson(mean=a)", {"a": 50}, 5, 0.95, stats.poisson.ppf),
    (
        "gev(loc=a, scale=b, shape=c)",
        {"a": 100, "b": 20, "c": 0.1},
        50,
        0.99,
        lambda p, a, b, c: stats.genextreme.ppf(p, -c, a, b),
    ),
]
MU, SIGMA, DAYS, PRICE, COST = 3.0, 0.5, 100, 9, 4
DEMAND = {
    "parameters": {"mu": MU, "sigma": SIGMA, "order": 20},
    "inputs": {"demand": "lognormal(mu=mu, sigma=sigma)"},
    "output": "demand",
}


def true_profit(order: np.ndarray) -> np.ndarray:
    z = (np.log(order) - MU) / SIGMA
    return (
        PRICE * (np.exp(MU + SIGMA**2 / 2) * stats.norm.cdf(z - SIGMA) + order * stats.norm.sf(z))
        - COST * order
    )


def fitted(model: dict, names: list[str], rows: int, count: int, intervals: str | None) -> glrsim.Result:
    fit = {"model": model, "data": {"simulate": rows}, "fit": names, "replications": count, "seed": 1}
    return glrsim.run(fit | ({"intervals": intervals} if intervals else {}))


def exact_interval(fits: glrsim.Result, replication: int, level: float, quantile) -> list[float]:
    """The estimate, its error and its ends, with the exact quantile in place of a run of the task."""
    fit = read_fits({"run": fits, "replication": replication}, Path())[0]
    theta = np.array(list(fit.values.values()))
    found = fit.uncertainty.propagate(lambda shift: np.array([quantile(level, *theta + shift)]), 0.95)
    estimate, (error, below, above) = quantile(level, *theta), np.ravel(found)
    return [estimate, error, estimate - below, estimate + above]


def quantiles(count: int = 2000, intervals: str | None = None) -> None:
    print(f"| law | rows | quantile | covered of {count:,} | too low | too high | by ± 1.96 input_error |")
    print("|---" * 7 + "|")
    for law, theta, rows, level, quantile in QUANTILES:
        model = {"parameters": theta, "inputs": {"x": law}, "output": "x"}
        fits = fitted(model, list(theta), rows, count, intervals)
        found = np.array([exact_interval(fits, k + 1, level, quantile) for k in range(count)])
        task = {"task": "distribution", "model": model, "quantiles": level, "seed": 2}
        first = glrsim.run(task | {"parameters_from": {"run": fits, "replication": 1}}).summary
        np.testing.assert_allclose(first[["ci_low", "ci_high"]].iloc[0], found[0, 2:], rtol=0.01)
        (estimate, error, low, high), truth = found.T, quantile(level, *theta.values())
        events = (
            (low <= truth) & (truth <= high),
            high < truth,
            low > truth,
            abs(estimate - truth) <= Z * error,
        )
        shares = " | ".join(f"{each.mean():.1%}" for each in events)
        print(f"| {law.partition('(')[0]} | {rows} | {level} | {shares} |", flush=True)


def orders(count: int = 400, intervals: str | None = None) -> None:
    fits = fitted(DEMAND, ["mu", "sigma"], DAYS, count, intervals)
    summary = glrsim.optimize(
        DEMAND,
        "order",
        maximize=f"mean({PRICE} * min(order, demand) - {COST} * order)",
        parameters_from={"run": fits},
        sweep={"parameters_from.replication": list(range(1, count + 1))},
        estimator={"name": "auto", "sampler": "random", "samples": 512},
        sa={"starts": 1},
        seed=2,
    ).summary
    chosen, profits = (summary[summary["quantity"] == name] for name in ("optimum", "objective"))
    assert len(chosen) == count
    best = np.exp(MU + SIGMA * stats.norm.ppf(1 - COST / PRICE))
    print(f"| truth | covered of {count} | by ± 1.96 std_error |\n|---|---|---|")
    for name, rows, truth in [
        ("the profit of the chosen order", profits, true_profit(chosen["estimate"].to_numpy())),
        ("the best profit", profits, true_profit(best)),
        ("the best order", chosen, best),
    ]:
        covered = (rows["ci_low"] <= truth) & (truth <= rows["ci_high"])
        by_simulation = abs(rows["estimate"] - truth) <= Z * rows["std_error"]
        print(f"| {name} | {covered.mean():.1%} | {by_simulation.mean():.1%} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    study, *sizes = sys.argv[1:] or ["quantiles"]
    {"quantiles": quantiles, "orders": orders}[study](*map(int, sizes[:1]), *sizes[1:])
