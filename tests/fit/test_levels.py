"""Small versions of the studies that check the level of intervals and tests."""

from pathlib import Path

import numpy as np
import pytest

import glrsim

CONFIGS = Path(__file__).parents[2] / "configs"
REPLICATIONS = 24


@pytest.mark.parametrize(
    ("name", "size"),
    [("independent", {"samples": 512}), ("queue", {"samples": 512}), ("hidden", {"particles": 1024})],
)
def test_errors_and_likelihood_ratios_have_their_nominal_size(name, size):
    overrides = {"replications": REPLICATIONS, "data.simulate": 50, "estimator": size}
    result = glrsim.run(CONFIGS / f"coverage-{name}.yaml", overrides=overrides, jobs=1)
    # At the null, a squared z-score and the test's statistic are both χ²(1): mean 1, variance 2.
    error = np.sqrt(2 / REPLICATIONS)
    fits = result.replications.query("quantity == 'fitted'")
    squares = ((fits["estimate"] - fits["truth"]) / fits["std_error"]) ** 2
    assert squares.notna().all()
    assert (abs(squares.groupby([fits["fit"], fits["parameter"]]).mean() - 1) < 3 * error).all()
    assert abs(glrsim.compare(result).tests["statistic"].item() - 1) < 3 * error < 0.9
