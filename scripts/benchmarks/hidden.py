"""The particle filter's likelihood and score, against the likelihood alone from the `particles` package.

That package needs an older NumPy, so it is installed into an environment of its own under glrsim's
cache folder. PARTICLES_PYTHON names an interpreter that already has it.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks.harness import Ratio, best_time, best_times
from glrsim.arrays import Floats
from glrsim.compile.cache import cache_directory
from glrsim.data.dataset import Dataset, Observed
from glrsim.inference.likelihood import Parameters
from glrsim.inference.noisy import groups_for
from glrsim.likelihood.particle.likelihood import ParticleLikelihood
from glrsim.likelihood.particle.pivots import Proposals
from glrsim.models.process.build import build_model
from glrsim.models.process.simulation import Simulator
from glrsim.models.process.spec import ModelSpec
from glrsim.streams import Stream

STEPS = 1_000
TARGETS = {1_000: 10, 10_000: 4}
ROUNDS = 3  # the two sides take turns, so that a change in the machine's load reaches both
MODEL = build_model(
    ModelSpec.model_validate(
        {
            "parameters": {"rho": 0.9, "step": 0.5, "noise": 1.0},
            "inputs": {"e": "normal(mean=0, sd=step)", "x": "normal(mean=0, sd=noise)"},
            "state": {"s": {"initial": 0, "next": "rho * s + e"}},
            "output": "s + x",
        }
    )
)
PROPOSALS = Proposals(MODEL, MODEL.parameter_symbols)
BASELINE = """
import json, sys, time
import numpy as np, particles
from particles import kalman, state_space_models

series, count, (rho, step, noise) = json.load(sys.stdin)
model = kalman.LinearGauss(rho=rho, sigmaX=step, sigmaY=noise, sigma0=step)
np.random.seed(1)
times, logliks = [], []
for _ in range(4):
    began = time.process_time()
    smc = particles.SMC(fk=state_space_models.Bootstrap(ssm=model, data=series), N=count, collect="off")
    smc.run()
    times.append(time.process_time() - began)
    logliks.append(smc.logLt)
print(json.dumps([min(times), np.mean(logliks)]))
"""


def measure() -> Iterator[Ratio]:
    python, series = (
        _interpreter(),
        Simulator(MODEL).fill(Dataset(Observed.points(np.zeros(4 * STEPS))), Stream(1)).values[0],
    )
    short, times = series[:STEPS], {}
    exact = _exact_loglik(short)
    for count, target in TARGETS.items():
        ours, theirs = [], []
        for _ in range(ROUNDS):
            ours.append(best_time(lambda count=count: _our_loglik(short, count)))
            seconds, their_loglik = _baseline(python, short, count)
            theirs.append(seconds)
        allowed = 6 * np.sqrt(STEPS / count)  # a filter's variance is about T / N here
        agree = max(abs(_our_loglik(short, count) - exact), abs(their_loglik - exact)) < allowed
        times[count] = min(ours)
        work = f"likelihood and 3 scores, T={STEPS:,}, {count:,} particles"
        yield Ratio(work, "particles, likelihood alone", min(ours), min(theirs), target, bool(agree))
    generator = Stream(1).generator()
    drawing = best_time(lambda: [generator.standard_normal(10_000) for _ in range(STEPS)], repeats=2)
    yield Ratio(
        "the same, 10,000 particles", "floor: drawing a fresh normal for each", times[10_000], drawing
    )
    usual = (short, 10_000)
    for work, against, larger, smaller, factor in (
        (f"T={len(series):,}", "at a quarter of T", (series, 10_000), usual, 4),
        ("40,000 particles in one filter", "at 10,000", (short, 40_000), usual, 4),
        (
            "160,000 particles split as in a fit",
            "at 20,000",
            *((short, n, groups_for(n)) for n in (160_000, 20_000)),
            8,
        ),
    ):
        seconds, part = best_times(partial(_our_loglik, *larger), partial(_our_loglik, *smaller), 5)
        yield Ratio(f"the same, {work}", f"{factor} times glrsim {against}", seconds, factor * part)


@cache
def _likelihood(series: bytes) -> ParticleLikelihood:
    data = Dataset(Observed.points(np.frombuffer(series)))
    parameters = Parameters(MODEL.parameter_symbols, MODEL.values, np.arange(3))
    return ParticleLikelihood.of(PROPOSALS.derived(data), parameters, data)


def _our_loglik(series: Floats, count: int, groups: int = 1) -> float:
    """Includes drawing the random numbers."""
    likelihood = _likelihood(series.tobytes())
    estimates = likelihood.objective(count, Stream(2), groups)(MODEL.values)
    assert estimates.usable
    return estimates.loglik


def _exact_loglik(series: Floats) -> float:
    """By the Kalman filter."""
    rho, step, noise = MODEL.values
    mean = variance = total = 0.0
    for value in series:
        mean, variance = rho * mean, rho**2 * variance + step**2
        total += stats.norm.logpdf(value, mean, np.sqrt(variance + noise**2))
        gain = variance / (variance + noise**2)
        mean, variance = mean + gain * (value - mean), variance * (1 - gain)
    return total


def _baseline(python: str, series: Floats, count: int) -> list[float]:
    done = subprocess.run(
        [python, "-c", BASELINE],
        input=json.dumps([series.tolist(), count, MODEL.values.tolist()]),
        env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(done.stdout)


def _interpreter() -> str:
    if given := os.environ.get("PARTICLES_PYTHON"):
        return given
    folder = (cache_directory() or Path(tempfile.mkdtemp())) / "particles-environment"
    python = str(folder / ("Scripts" if os.name == "nt" else "bin") / "python")
    if not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "particles==0.4"], check=True)
        (folder / "ready").touch()
    return python
