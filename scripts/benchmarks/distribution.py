"""The density curve of the GLR-U paper's Figure 1, with standard errors, against NumPy broadcasting."""

from collections.abc import Iterator

import numpy as np

import glrsim
from benchmarks.harness import Ratio, best_time

POINTS = np.arange(1, 1001) / 100
SAMPLES, BLOCK = 1_000_000, 100
CONFIG = {
    "task": "distribution",
    "model": "exponential_sum",
    "at": POINTS,
    "quantities": ["density"],
    "estimator": {"name": "glr", "pivot": "u1", "samples": SAMPLES},
    "seed": 1,
}


def broadcast(theta: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The same estimator, (1{g(1, U2) ≤ z} − 1{g(U) ≤ z}) / θ, in blocks that stay in cache."""
    generator, (total, squares) = np.random.default_rng(2), np.zeros((2, len(POINTS)))
    for _ in range(SAMPLES // BLOCK):
        first, second = -np.log(generator.random((2, BLOCK, 1)))
        values = (second <= POINTS) / theta - (theta * first + second <= POINTS) / theta
        total += values.sum(0)
        squares += np.einsum("ij,ij->j", values, values)
    mean = total / SAMPLES
    return mean, np.sqrt((squares / SAMPLES - mean**2) / SAMPLES)


def draw_uniforms(block: int = 10_000) -> None:
    generator = np.random.default_rng(2)
    for _ in range(SAMPLES // block):
        generator.random((2, block))


def measure() -> Iterator[Ratio]:
    ours, (theirs, their_errors) = glrsim.run(CONFIG, jobs=1).summary, broadcast()
    agree = (abs(ours["estimate"] - theirs) < 5 * np.hypot(ours["std_error"], their_errors)).all()
    baseline, work = best_time(broadcast, 1, warm_up=False), "density at 1,000 points from 1e6 samples"
    sampling = min(float(glrsim.run(CONFIG, jobs=1).summary["seconds"][0]) for _ in range(5))
    whole = best_time(lambda: glrsim.run(CONFIG, jobs=1))
    yield Ratio(f"{work}: sampling", "NumPy broadcasting in chunks", sampling, baseline, 100, bool(agree))
    yield Ratio(f"{work}: with checks and tables", "the same", whole, baseline, None, bool(agree))
    yield Ratio(f"{work}: sampling", "floor: drawing the random numbers", sampling, best_time(draw_uniforms))
