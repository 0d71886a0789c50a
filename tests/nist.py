"""The 27 forms of NIST's nonlinear regression problems, on simulated data.

Each has its formula, the range of x, the number of rows, the noise, the true values and a far start.
"""

import re
from typing import NamedTuple

import numpy as np
from scipy import optimize


class Problem(NamedTuple):
    formula: str
    span: tuple[float, float]
    rows: int
    sd: float
    truth: list[float]
    start: list[float]

    def mean(self, b, x):
        names = {f"b{k}": value for k, value in enumerate(b, 1)}
        functions = {"exp": np.exp, "sin": np.sin, "cos": np.cos, "atan": np.arctan, "pi": np.pi}
        return eval(self.formula.replace("^", "**"), names | functions | x)

    def data(self, seed):
        """The covariates, the observations, and their log-likelihood's maximum near the truth."""
        generator = np.random.default_rng(seed)
        x = {"x": np.linspace(*self.span, self.rows), "w": generator.uniform(180, 275, self.rows)}
        y = self.mean(self.truth, x) + self.sd * generator.normal(size=self.rows)
        best = optimize.least_squares(
            lambda b: self.mean(b, x) - y, self.truth, x_scale="jac", method="lm", max_nfev=100_000
        )
        used = {name: values for name, values in x.items() if re.search(rf"\b{name}\b", self.formula)}
        return used, y, -self.rows / 2 * (np.log(2 * np.pi * np.mean(best.fun**2)) + 1)

    @property
    def model(self):
        starts = {f"b{k}": value for k, value in enumerate(self.start, 1)}
        return {
            "parameters": starts | {"sd": 1},
            "inputs": {"e": "normal(0, sd)"},
            "output": f"{self.formula} + e",
        }


RISE = "b1 * (1 - exp(-b2 * x))"
CHWIRUT = "exp(-b1 * x) / (b2 + b3 * x)"
DECAYS = "b1 * exp(-b2 * x) + b3 * exp(-b4 * x) + b5 * exp(-b6 * x)"
PEAKS = "b1 * exp(-b2 * x) + b3 * exp(-(x - b4)^2 / b5^2) + b6 * exp(-(x - b7)^2 / b8^2)"
CUBICS = "(b1 + b2 * x + b3 * x^2 + b4 * x^3) / (1 + b5 * x + b6 * x^2 + b7 * x^3)"
CYCLES = "b1 + " + " + ".join(
    f"b{k} * cos(2 * pi * x / {period}) + b{k + 1} * sin(2 * pi * x / {period})"
    for k, period in ((2, 12), (5, "b4"), (8, "b7"))
)
LANCZOS = [0.0951, 1, 0.8607, 3, 1.5576, 5], [1.2, 0.3, 5.6, 5.5, 6.5, 7.6]
# fmt: off
PROBLEMS = {
    "Misra1a": Problem(RISE, (78, 760), 14, 0.1, [239, 5.5e-4], [500, 1e-4]),
    "Misra1b": Problem("b1 * (1 - (1 + b2 * x / 2)^(-2))", (78, 760), 14, 0.08, [338, 3.9e-4], [500, 1e-4]),
    "Misra1c": Problem("b1 * (1 - (1 + 2 * b2 * x)^(-0.5))", (78, 760), 14, 0.06, [636, 2.1e-4], [500, 1e-4]),
    "Misra1d": Problem("b1 * b2 * x / (1 + b2 * x)", (78, 760), 14, 0.07, [437, 3e-4], [500, 1e-4]),
    "Chwirut1": Problem(CHWIRUT, (0.5, 6), 214, 3.4, [0.19, 0.0061, 0.0105], [0.1, 0.01, 0.02]),
    "Chwirut2": Problem(CHWIRUT, (0.5, 6), 54, 3.2, [0.167, 0.0052, 0.012], [0.1, 0.01, 0.02]),
    "Lanczos1": Problem(DECAYS, (0, 1.15), 24, 1e-9, *LANCZOS),
    "Lanczos2": Problem(DECAYS, (0, 1.15), 24, 1e-6, *LANCZOS),
    "Lanczos3": Problem(DECAYS, (0, 1.15), 24, 3e-5, *LANCZOS),
    "Gauss1": Problem(PEAKS, (1, 250), 250, 2.3, [99, 0.0105, 100, 67, 23, 72, 179, 18],
                      [97, 0.009, 100, 65, 20, 70, 178, 16.5]),
    "Gauss2": Problem(PEAKS, (1, 250), 250, 2.3, [99, 0.011, 102, 107, 24, 72, 153, 20],
                      [96, 0.009, 103, 106, 18, 72, 151, 18]),
    "Gauss3": Problem(PEAKS, (1, 250), 250, 2.3, [99, 0.011, 101, 112, 23, 74, 148, 20],
                      [95, 0.009, 90, 113, 20, 74, 140, 20]),
    "DanWood": Problem("b1 * x^b2", (1.3, 1.7), 6, 0.033, [0.77, 3.86], [1, 5]),
    "Kirby2": Problem("(b1 + b2 * x + b3 * x^2) / (1 + b4 * x + b5 * x^2)", (10, 370), 151, 0.16,
                      [1.67, -0.139, 0.0026, -0.0017, 2.2e-5], [2, -0.1, 0.003, -0.001, 1e-5]),
    "Hahn1": Problem(CUBICS, (15, 850), 236, 0.08, [1.08, -0.123, 4.1e-3, -1.4e-6, -5.8e-3, 2.4e-4, -1.2e-7],
                     [10, -1, 0.05, -1e-5, -0.05, 1e-3, -1e-6]),
    "Nelson": Problem("b1 - b2 * x * exp(-b3 * w)", (1, 64), 128, 0.17, [2.59, 5.6e-9, -0.0577],
                      [2, 1e-4, -0.01]),
    "MGH17": Problem("b1 + b2 * exp(-x * b4) + b3 * exp(-x * b5)", (0, 320), 33, 0.0014,
                     [0.375, 1.94, -1.46, 0.0129, 0.0221], [50, 150, -100, 1, 2]),
    "Roszman1": Problem("b1 - b2 * x - atan(b3 / (x - b4)) / pi", (-4870, -460), 25, 0.005,
                        [0.2, -6.2e-6, 1204, -181], [0.1, -1e-5, 1000, -100]),
    "ENSO": Problem(CYCLES, (1, 168), 168, 2.2, [10.5, 3.1, 0.53, 44.3, -1.6, 0.53, 26.9, 0.21, 1.5],
                    [11, 3, 0.5, 40, -0.7, -1.3, 25, -0.3, 1.4]),
    "MGH09": Problem("b1 * (x^2 + x * b2) / (x^2 + x * b3 + b4)", (0.0625, 4), 44, 0.002,
                     [0.193, 0.191, 0.123, 0.136], [25, 39, 41.5, 39]),
    "Thurber": Problem(CUBICS, (-3.07, 2.2), 37, 13.7, [1288, 1491, 583, 75.4, 0.966, 0.398, 0.0497],
                       [1000, 1000, 400, 40, 0.7, 0.3, 0.03]),
    "BoxBOD": Problem(RISE, (1, 10), 6, 17, [214, 0.547], [1, 1]),
    "Rat42": Problem("b1 / (1 + exp(b2 - b3 * x))", (9, 79), 9, 1.2, [72.5, 2.62, 0.0674], [100, 1, 0.1]),
    "MGH10": Problem("b1 * exp(b2 / (x + b3))", (50, 125), 16, 2.6, [0.00561, 6181, 345], [2, 4e5, 2.5e4]),
    "Eckerle4": Problem("b1 / b2 * exp(-0.5 * ((x - b3) / b2)^2)", (400, 500), 70, 0.007, [1.55, 4.09, 451.5],
                        [1, 10, 500]),
    "Rat43": Problem("b1 / (1 + exp(b2 - b3 * x))^(1 / b4)", (1, 15), 15, 28, [700, 5.28, 0.76, 1.28],
                     [100, 10, 1, 1]),
    "Bennett5": Problem("b1 * (b2 + x)^(-1 / b3)", (7.4, 12.3), 154, 0.0019, [-2524, 46.7, 0.932],
                        [-2000, 50, 0.8]),
}
# fmt: on
