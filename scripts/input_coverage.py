"""Do intervals from `input_error` and `std_error` together cover the truth?

A newsvendor fits lognormal demand to each of 400 simulated data sets, and chooses an order from that fit, on
a small sample so that both errors count. Usage: python scripts/input_coverage.py [DATA_SETS]
"""

import sys

import numpy as np
from scipy import stats

import glrsim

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


def main(count: int = 400) -> None:
    fit = {"model": DEMAND, "data": {"simulate": DAYS}, "fit": ["mu", "sigma"], "replications": count}
    fits = glrsim.run(fit | {"seed": 1})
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
    orders, profits = (summary[summary["quantity"] == name] for name in ("optimum", "objective"))
    assert len(orders) == count
    best = np.exp(MU + SIGMA * stats.norm.ppf(1 - COST / PRICE))
    print(f"| truth | covered of {count}, by both errors | by std_error alone |\n|---|---|---|")
    for name, rows, truth in [
        ("the profit of the chosen order", profits, true_profit(orders["estimate"].to_numpy())),
        ("the best profit", profits, true_profit(best)),
        ("the best order", orders, best),
    ]:
        miss = abs(rows["estimate"] - truth) / stats.norm.ppf(0.975)
        errors = (np.hypot(rows["std_error"], rows["input_error"]), rows["std_error"])
        print(f"| {name} | {' | '.join(f'{(miss <= error).mean():.1%}' for error in errors)} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
