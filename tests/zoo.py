"""Models with a log density that is known independently of glrsim, and their exact fits."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess3

NORMAL = "normal(mean=0, sd=1)"
NODES, WEIGHTS = np.polynomial.legendre.leggauss(120)


@dataclass
class Case:
    model: dict
    log_density: Callable  # (z, previous, *parameters)
    starts: dict = field(default_factory=dict)
    size: int = 120

    @property
    def truth(self):
        return list(self.model["parameters"].values())

    @property
    def fit(self):
        return {name: self.starts.get(name, {}) for name in self.model["parameters"]}

    def loglik(self, z, theta):
        with np.errstate(all="ignore"):
            total = self.log_density(z, np.append(0, z[:-1]), *theta).sum()
        return total if np.isfinite(total) else -np.inf

    def exact_fit(self, z):
        """The maximiser nearest the truth, its standard errors and the log-likelihood there."""
        scale = np.where(self.truth, np.abs(self.truth), 1.0)

        def cost(x):
            return -self.loglik(z, x * scale)

        options = {"xatol": 1e-6, "fatol": 1e-8, "maxfev": 4000}
        top = optimize.minimize(cost, self.truth / scale, method="Nelder-Mead", options=options)
        errors = np.sqrt(np.diag(np.linalg.inv(approx_hess3(top.x, cost, 1e-3))))
        return top.x * scale, errors * scale, -top.fun


def model(parameters, inputs, output, **more):
    return {"parameters": parameters, "inputs": inputs, "output": output, **more}


def integral(function, low, high):
    """Gauss-Legendre, with one pair of limits per row."""
    low, high = (np.asarray(limit, float)[..., None] for limit in (low, high))
    return (function((high + low) / 2 + (high - low) / 2 * NODES) * (high - low) / 2) @ WEIGHTS


def queue_log_density(z, previous, service, interarrival):
    """The customer finds the system empty, or waits w for some w up to min(z, previous)."""
    busy = integral(
        lambda w: interarrival.pdf(previous[:, None] - w) * service.pdf(z[:, None] - w),
        0 * z,
        np.minimum(z, previous),
    )
    return np.log(interarrival.sf(previous) * service.pdf(z) + busy)


def lognormal(mu, sigma=1.0):
    return stats.lognorm(sigma, scale=np.exp(mu))


def convolution(z, first, second):
    # Substituting x = z sin²(t) tames densities that are singular at zero.
    def integrand(t):
        x = z[:, None] * np.sin(t) ** 2
        return first.pdf(x) * second.pdf(z[:, None] - x) * z[:, None] * np.sin(2 * t)

    return np.log(integral(integrand, 0 * z, 0 * z + np.pi / 2))


def cubic(z, _, a, b):
    p, q = a / b, -z / b
    root = np.sqrt(q**2 / 4 + p**3 / 27)
    x = np.cbrt(-q / 2 + root) + np.cbrt(-q / 2 - root)
    return stats.norm.logpdf(x) - np.log(a + 3 * b * x**2)


def censored(z, previous, drift, sd):
    law = stats.norm(0.5 * previous + drift, sd)
    return np.where(z == 0, law.logcdf(0), law.logpdf(z))


ZOO = {
    "scales far apart, from a poor start": Case(
        model({"level": 2e4, "sd": 0.003}, {"x": "normal(mean=level, sd=sd)"}, "x"),
        lambda z, _, level, sd: stats.norm.logpdf(z, level, sd),
        {"level": {"start": 0}, "sd": {"start": 1}},
    ),
    "weibull": Case(
        model({"k": 0.7, "lambda": 900}, {"x": "weibull(shape=k, scale=lambda)"}, "x"),
        lambda z, _, k, scale: stats.weibull_min.logpdf(z, k, scale=scale),
        {"k": {"start": 5}, "lambda": {"start": 1}},
    ),
    "beta": Case(
        model({"alpha": 0.6, "beta": 4}, {"x": "beta(a=alpha, b=beta)"}, "100 * x"),
        lambda z, _, a, b: stats.beta.logpdf(z, a, b, scale=100),
        {"alpha": {"start": 30}},
    ),
    "student t with free degrees": Case(
        model({"df": 3, "m": 5, "s": 2}, {"t": "student_t(df=df)"}, "m + s * t"),
        lambda z, _, df, m, s: stats.t.logpdf(z, df, m, s),
        {"df": {"start": 20}, "m": {"start": -50}},
    ),
    "arch": Case(
        model({"w": 0.5, "a": 0.4}, {"e": NORMAL}, "sqrt(w + a * previous^2) * e", initial=0),
        lambda z, previous, w, a: stats.norm.logpdf(z, 0, np.sqrt(w + a * previous**2)),
        {"w": {"start": 10, "bounds": [0, None]}, "a": {"bounds": [0, 2]}},
    ),
    "initial that holds a parameter": Case(
        model({"m": 3, "phi": 0.6}, {"e": "normal(mean=m + phi * (previous - m), sd=1)"}, "e", initial="m"),
        lambda z, previous, m, phi: stats.norm.logpdf(z, m + phi * (np.append(m, previous[1:]) - m)),
    ),
    "two roots": Case(
        model({"m": 1.5, "s": 1}, {"x": NORMAL}, "(m + s * x)^2"),
        lambda z, _, m, s: stats.ncx2.logpdf(z, 1, (m / s) ** 2, scale=s**2),
    ),
    "folded": Case(
        model({"m": 1.5, "s": 1}, {"x": NORMAL}, "abs(m + s * x)"),
        lambda z, _, m, s: stats.foldnorm.logpdf(z, m / s, scale=s),
    ),
    "no closed inverse": Case(model({"a": 1, "b": 0.5}, {"x": NORMAL}, "a * x + b * x^3"), cubic),
    "normal plus exponential": Case(
        model({"m": 1, "s": 0.5, "rate": 0.7}, {"x": NORMAL, "e": "exponential(rate=rate)"}, "m + s * x + e"),
        lambda z, _, m, s, rate: stats.exponnorm.logpdf(z, 1 / (s * rate), m, s),
        {"m": {"start": 10}, "rate": {"start": 5}},
    ),
    "uniform with a moving edge": Case(
        model({"width": 6}, {"u": "uniform(low=0, high=width)", "x": NORMAL}, "u + 0.3 * x"),
        lambda z, _, w: np.log((special.ndtr(z / 0.3) - special.ndtr((z - w) / 0.3)) / w),
        {"width": {"start": 1}},
    ),
    "two exponentials": Case(
        model({"rate": 0.3}, {"a": "exponential(rate=rate)", "b": "exponential(rate=2)"}, "a + b"),
        lambda z, _, r: np.log(2 * r / (2 - r) * (np.exp(-r * z) - np.exp(-2 * z))),
    ),
    "M/M/1": Case(
        model(
            {"lambda": 0.6, "mu": 1},
            {"A": "exponential(rate=lambda)", "S": "exponential(rate=mu)"},
            "max(0, previous - A) + S",
            initial=0,
        ),
        lambda z, previous, a, s: queue_log_density(
            z, previous, stats.expon(scale=1 / s), stats.expon(scale=1 / a)
        ),
        {"lambda": {"start": 3}, "mu": {"start": 0.1}},
    ),
    "lognormal queue, three parameters": Case(
        model(
            {"theta": 0, "sigma": 1, "arrival": 1},
            {"B": "lognormal(mu=theta, sigma=sigma)", "A": "lognormal(mu=arrival, sigma=1)"},
            "max(0, previous - A) + B",
            initial=0,
        ),
        lambda z, previous, theta, sigma, mu: queue_log_density(
            z, previous, lognormal(theta, sigma), lognormal(mu)
        ),
        {"theta": {"start": 2}, "arrival": {"start": -1}},
    ),
    "mixture": Case(
        model({"p": 0.3, "m": 4}, {"u": "uniform(low=0, high=1)", "x": NORMAL}, "m * (u < p) + x"),
        lambda z, _, p, m: np.log(p * stats.norm.pdf(z, m) + (1 - p) * stats.norm.pdf(z)),
        {"p": {"start": 0.8, "bounds": [0, 1]}, "m": {"start": 1}},
    ),
    "mixture of two inputs": Case(
        model(
            {"p": 0.3, "slow": 0.1},
            {"u": "uniform(low=0, high=1)", "a": "exponential(rate=slow)", "b": "exponential(rate=2)"},
            "if(u < p, a, b)",
        ),
        lambda z, _, p, r: np.log(p * r * np.exp(-r * z) + (1 - p) * 2 * np.exp(-2 * z)),
    ),
    "competing risks": Case(
        model(
            {"scale": 2, "rate": 0.3},
            {"a": "weibull(shape=3, scale=scale)", "b": "exponential(rate=rate)"},
            "min(a, b)",
        ),
        lambda z, _, s, r: np.log(3 * z**2 / s**3 + r) - (z / s) ** 3 - r * z,
    ),
    "an atom at zero": Case(
        model({"drift": 0.2, "sd": 1}, {"x": NORMAL}, "max(0, 0.5 * previous + drift + sd * x)", initial=0),
        censored,
    ),
    "sum of squares": Case(
        model({"s": 2}, {"x": NORMAL, "y": NORMAL}, "sqrt((s * x)^2 + y^2)"),
        lambda z, _, s: np.log(z / s * special.i0e(z**2 * (1 - s**-2) / 4)) - z**2 / (2 * max(s, 1) ** 2),
    ),
    "shape of an input that is averaged over": Case(
        model(
            {"k": 0.8, "mu": 0}, {"g": "gamma(shape=k, scale=3)", "y": "lognormal(mu=mu, sigma=0.5)"}, "g + y"
        ),
        lambda z, _, k, mu: convolution(z, stats.gamma(k, scale=3), lognormal(mu, 0.5)),
    ),
    "an input in another's law": Case(
        model(
            {"df": 4}, {"v": "gamma(shape=df / 2, rate=df / 2)", "x": "normal(mean=0, sd=1 / sqrt(v))"}, "x"
        ),
        lambda z, _, df: stats.t.logpdf(z, df),
    ),
    "five inputs": Case(
        model({"rate": 2}, dict.fromkeys("abcde", "exponential(rate=rate)"), "a + b + c + d + e"),
        lambda z, _, rate: stats.gamma.logpdf(z, 5, scale=1 / rate),
        size=100,
    ),
    "product": Case(
        model({"s": 2}, {"x": NORMAL, "y": NORMAL}, "s * x * y"),
        lambda z, _, s: np.log(special.k0(np.abs(z) / s) / (np.pi * s)),
    ),
}
