"""Runs configs/coverage-steady.yaml, and prints how often its intervals hold the exact values."""

from pathlib import Path

import numpy as np

import glrsim

CONFIG = Path(__file__).parents[1] / "configs" / "coverage-steady.yaml"
LOAD = "model.parameters.arrival"


def main() -> None:
    rows = glrsim.run(CONFIG).tables["replications"].fillna({"parameter": ""})
    mean = 1 / (1 - rows[LOAD])
    exact = np.select(
        [rows["parameter"] == "arrival", rows["parameter"] == "service"], [mean**2, -(mean**2)], mean
    )
    rows = rows.assign(exact=exact, covers=(rows["ci_low"] <= exact) & (exact <= rows["ci_high"]))
    table = rows.groupby([LOAD, "quantity", "parameter"], sort=False).agg(
        steps=("samples", "first"),
        exact=("exact", "first"),
        estimate=("estimate", "mean"),
        its_error=("estimate", "sem"),
        coverage=("covers", "mean"),
    )
    print(table.to_string())


if __name__ == "__main__":
    main()
