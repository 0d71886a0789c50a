"""The CDO of the GLR-U paper's Table 1: `auto` against the paper's GLR in vectorised NumPy."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

import glrsim
from benchmarks.harness import Ratio, best_time

THETA, MATURITY, DETACHMENT = 0.5, 1.0, 0.3
SAMPLES, BLOCK = 1 << 20, 1 << 12


def portfolio(names: int) -> tuple[np.ndarray, np.ndarray]:
    losses, rates = np.random.default_rng(1).random((2, names))
    return losses, rates


def plain_glr(losses: np.ndarray, rates: np.ndarray) -> tuple[float, float]:
    """The derivative and its standard error, in blocks that stay in cache."""
    generator, values = np.random.default_rng(2), []
    for _ in range(SAMPLES // BLOCK):
        y = generator.standard_gamma(1 / THETA, BLOCK)
        x = generator.standard_exponential((len(rates), BLOCK)) / y
        logs = np.log1p(x)
        loss = losses @ (logs < THETA * MATURITY * rates[:, None])
        weight = (1 + (1 - (1 + x) * y) * logs).sum(0) / THETA
        weight += (special.digamma(1 / THETA) - np.log(y)) / THETA**2
        values.append(np.minimum(loss, DETACHMENT * losses.sum()) * weight)
    return float(np.mean(values)), float(np.std(values) / np.sqrt(SAMPLES))


def draw_uniforms(names: int) -> None:
    generator = np.random.default_rng(2)
    for _ in range(SAMPLES // BLOCK):
        generator.random((1 + names, BLOCK))


def ours(names: int, estimator: dict[str, object], samples: int = SAMPLES) -> tuple[float, float, float]:
    """The derivative, its standard error, and the seconds of a whole call."""
    losses, rates = portfolio(names)
    model = {"name": "cdo", "losses": losses, "rates": rates, "tranche": [0, DETACHMENT]}
    config = {
        "task": "sensitivity",
        "model": model,
        "estimator": {**estimator, "samples": samples},
        "seed": 1,
    }
    row = glrsim.run(config, jobs=1).summary.iloc[1]
    return (
        float(row["estimate"]),
        float(row["std_error"]),
        best_time(lambda: glrsim.run(config, jobs=1), 3, warm_up=False),
    )


def measure() -> Iterator[Ratio]:
    losses, rates = portfolio(10)
    theirs, their_error = plain_glr(losses, rates)
    their_cost = their_error**2 * best_time(lambda: plain_glr(losses, rates), 3, warm_up=False)
    for name, target in (("auto", 1_000), ("conditional", None)):
        estimate, error, seconds = ours(10, {"name": name})
        agree = abs(estimate - theirs) < 4 * math.hypot(error, their_error)
        work = f"10-name CDO, {name}: variance x seconds"
        yield Ratio(work, "the paper's GLR in NumPy", error**2 * seconds, their_cost, target, agree)
    floor = best_time(lambda: draw_uniforms(10))
    yield Ratio("10-name CDO, conditional: seconds", "floor: drawing the random numbers", seconds, floor)
    few, many = (ours(names, {"name": "auto"})[2] / names / SAMPLES for names in (10, 125))
    yield Ratio("125-name CDO, auto: seconds per name and sample", "the same with 10 names", many, few, 0.7)
