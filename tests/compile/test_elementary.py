"""The kernels' own elementary functions, against NumPy's."""

import numpy as np
import pytest

from glrsim.compile.codegen import compiled

SOURCE = """
from glrsim.compile.elementary import bounded_exp, sine_and_cosine

@kernel
def apply(x, out):
    for m in range(len(x)):
        out[0, m], out[1, m], out[2, m], out[3, m] = exp(x[m]), log(x[m]), log1p(x[m]), bounded_exp(x[m])
        out[4, m], out[5, m] = sine_and_cosine(x[m])
"""
SIZES = np.geomspace(1e-320, 1e308, 2001)
ANY = np.r_[SIZES, -SIZES, np.linspace(-750, 750, 2001), np.linspace(-2, 2, 2001), np.inf, -np.inf, np.nan]
QUARTERS = np.linspace(-np.pi / 2, np.pi / 2, 2001)


@pytest.mark.parametrize(
    ("row", "exact", "x", "relative", "absolute"),
    [
        (0, np.exp, ANY, 5e-16, 1e-323),
        (1, np.log, ANY, 5e-16, 0),
        (2, np.log1p, ANY, 7e-16, 0),
        (3, np.exp, np.linspace(-700, 700, 2001), 2e-13, 0),
        (4, np.sin, QUARTERS, 0, 1e-15),
        (5, np.cos, QUARTERS, 0, 1e-15),
    ],
)
def test_they_keep_their_digits(row, exact, x, relative, absolute):
    found = np.empty((6, len(x)))
    compiled(SOURCE).apply(x, found)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found[row], exact(x), relative, absolute)
