"""A switch that is compared with one of its own sides."""

import pytest
from scipy import stats

import glrsim

X, Y = stats.norm(-0.61, 0.81), stats.norm(-0.61 - 0.2, (0.81**2 + 1) ** 0.5)  # x, and x - y


@pytest.mark.parametrize(
    ("output", "chance"),
    [
        ("if(x > 0, x, t) > x", X.cdf(-0.6)),
        ("min(x, y + t + 0.6) >= x", Y.cdf(0)),
        ("if(max(x, y + t + 0.6, -9) == x, 1, 0)", Y.sf(0)),
    ],
)
def test_rounding_breaks_no_tie(output, chance):
    inputs = {"x": "normal(mean=-0.61, sd=0.81)", "y": "normal(mean=0.2, sd=1)"}
    model = {"parameters": {"t": -0.6}, "inputs": inputs, "output": output}
    config = {
        "task": "sensitivity",
        "model": model,
        "estimator": {"name": "auto", "samples": 2**17},
        "seed": 1,
    }
    mean = glrsim.run(config, jobs=1).summary.iloc[0]
    assert abs(mean["estimate"] - chance) <= 4 * mean["std_error"] + 1e-9 < 0.006
