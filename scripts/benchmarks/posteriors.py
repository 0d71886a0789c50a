"""Posteriors, against NumPyro's NUTS on likelihoods that are written by hand.

Costs are CPU seconds for 1,000 effective draws of the worst parameter, by ArviZ's bulk measure on both sides.
Ours are also limited by the importance weights. A cold start is a new process.
"""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Ratio

WORK = ("AR(5)", "GARCH", "mixture", "hierarchical", "regression with 100 parameters")
WARM_UP = 500
AGREEMENT = 0.2  # of a parameter's spread


def data_of(work: str) -> dict[str, np.ndarray]:
    generator, y, h = np.random.default_rng(1), np.zeros(200), 1.0
    for t in range(5, 200):
        h = 0.3 + 0.3 * y[t - 1] ** 2 + 0.4 * h
        y[t] = (
            generator.normal(0, np.sqrt(h))
            if work == "GARCH"
            else generator.normal(0.6 * y[t - 1] + 0.2 * y[t - 2])
        )
    if work == "mixture":
        return {"y": generator.normal(generator.choice([-2, 2], 1000))}
    if work == "hierarchical":
        return {"y": generator.normal(5, 13, 8), "se": generator.uniform(9, 18, 8), "school": np.arange(8)}
    if work == WORK[-1]:
        x = generator.normal(size=(99, 10_000))
        return {"y": generator.normal(x.sum(0)), **{f"x{k}": each for k, each in enumerate(x, 1)}}
    return {"y": y}


def ours(work: str) -> Callable[[int], tuple[np.ndarray, float]]:
    import pandas as pd

    import glrsim

    noise = {"e": "normal(sd=s)"}
    data: dict[str, Any] = {"file": pd.DataFrame(data_of(work)), "column": "y"}
    if work == "GARCH":
        state = {"h": {"initial": 1, "next": "if(time == 1, h, w + a * previous^2 + b * h)"}}
        model = {
            "parameters": {"w": 1, "a": 0.2, "b": 0.2},
            "inputs": {"z": "normal()"},
            "state": state,
            "initial": 0,
            "output": "sqrt(h) * z",
        }
        prior = {"w": "half_normal(2)", "a": "uniform()", "b": "uniform()"}
    elif work == "mixture":
        inputs = {"k": "bernoulli(p)", **noise}
        model = {
            "parameters": {"low": -1, "gap": 1, "p": 0.5, "s": 1},
            "inputs": inputs,
            "output": "low + k * gap + e",
        }
        prior = {"low": "normal(0, 5)", "gap": "half_normal(5)", "p": "beta(2, 2)", "s": "half_normal(2)"}
    elif work == "hierarchical":
        model = {
            "parameters": {"m": 0, "s": 5},
            "per_subject": {"own": "normal(m, s)"},
            "inputs": {"e": "normal(sd=se)"},
            "output": "own + e",
        }
        prior, data["subject"] = {"m": "normal(0, 5)", "s": "half_normal(5)"}, "school"
    else:
        terms = [f"lag(output, {k})" for k in range(1, 6)] if work == "AR(5)" else list(data["file"])[1:]
        output = " + ".join([*(f"b[{k}] * {x}" for k, x in enumerate(terms, 1)), "e"])
        model = {"parameters": {"b": [0] * len(terms), "s": 1}, "inputs": noise, "output": output}
        prior = {"b": "normal(0, 5)", "s": "half_normal(2)"}

    def draw(seed: int) -> tuple[np.ndarray, float]:
        result = glrsim.run(
            {"task": "posterior", "model": model, "data": data, "prior": prior, "seed": seed}, jobs=1
        )
        table, draws = result.parameters, result.tables["draws"].iloc[:, 2:].to_numpy()
        return draws.T.reshape(len(table), 4, -1), float(
            ((table["std_error"] / table["mc_error"]) ** 2).min()
        )

    return draw


def theirs(work: str) -> Callable[[int], tuple[np.ndarray, float]]:
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as laws
    from numpyro.infer import NUTS

    data, sample = data_of(work), numpyro.sample
    y = data["y"]

    def garch() -> None:
        w, a, b = sample("w", laws.HalfNormal(2)), sample("a", laws.Uniform()), sample("b", laws.Uniform())
        later = jax.lax.scan(lambda h, x: (w + a * x**2 + b * h,) * 2, 1.0, y[:-1])[1]
        sample("y", laws.Normal(0, jnp.sqrt(jnp.append(1.0, later))), obs=y)

    def mixture() -> None:
        low, gap = sample("low", laws.Normal(0, 5)), sample("gap", laws.HalfNormal(5))
        p, s = sample("p", laws.Beta(2, 2)), sample("s", laws.HalfNormal(2))
        parts = (
            jnp.log1p(-p) + laws.Normal(low, s).log_prob(y),
            jnp.log(p) + laws.Normal(low + gap, s).log_prob(y),
        )
        numpyro.factor("y", jnp.logaddexp(*parts).sum())

    def hierarchical() -> None:
        m, s = sample("m", laws.Normal(0, 5)), sample("s", laws.HalfNormal(5))
        sample("y", laws.Normal(m, jnp.hypot(s, data["se"])), obs=y)

    x = np.transpose([y[5 - k : -k] for k in range(1, 6)] if work == "AR(5)" else list(data.values())[1:])

    def regression() -> None:
        b, s = sample("b", laws.Normal(jnp.zeros(x.shape[1]), 5)), sample("s", laws.HalfNormal(2))
        sample("y", laws.Normal(x @ b, s), obs=y[-len(x) :])

    model = {"GARCH": garch, "mixture": mixture, "hierarchical": hierarchical}.get(work, regression)
    names = {garch: "w a b", mixture: "low gap p s", hierarchical: "m s", regression: "b s"}[model].split()
    kernel = NUTS(model, dense_mass=work != WORK[-1])
    first = kernel.init(jax.random.PRNGKey(0), WARM_UP, None, (), {})

    @jax.jit  # NumPyro's own loop would be compiled again in each run
    def run(key: jax.Array) -> dict[str, jax.Array]:
        def step(state: Any, _: None) -> tuple[Any, Any]:
            return (state := kernel.sample(state, (), {})), state.z

        return jax.vmap(kernel.postprocess_fn((), {}))(
            jax.lax.scan(step, first._replace(rng_key=key), length=WARM_UP + 4000)[1]
        )

    def draw(seed: int) -> tuple[np.ndarray, float]:
        found = run(jax.random.PRNGKey(seed))
        return np.column_stack([found[name] for name in names])[WARM_UP:].T[:, None], np.inf

    return draw


def timed(side: str, work: str) -> dict[str, Any]:
    draw = {"ours": ours, "theirs": theirs}[side](work)
    draws, limit = draw(0)
    cold, warm = sum(resource.getrusage(resource.RUSAGE_SELF)[:2]), []
    for seed in (1, 2, 3)[: 1 if work == WORK[-1] else 3]:
        began = time.process_time()
        draw(seed)
        warm.append(time.process_time() - began)
    from arviz_stats.base import array_stats

    effective = min(float(array_stats.ess(draws.astype(float)).min()), limit)
    flat = draws.reshape(len(draws), -1)
    return {
        "cold": cold * max(1, 1000 / effective),
        "warm": 1000 * min(warm) / effective,
        "means": flat.mean(1).tolist(),
        "spreads": flat.std(1).tolist(),
    }


def measure() -> Iterator[Ratio]:
    if not find_spec("numpyro"):
        print("numpyro is not installed: pip install '.[benchmark]'", file=sys.stderr)
        return
    for work in WORK:
        one, other = (
            json.loads(
                subprocess.run(
                    [sys.executable, "-m", __name__, side, work],
                    cwd=Path(__file__).parents[1],
                    capture_output=True,
                    check=True,
                ).stdout
            )
            for side in ("ours", "theirs")
        )
        agrees = bool(
            np.all(np.abs(np.subtract(one["means"], other["means"])) < AGREEMENT * np.array(one["spreads"]))
        )
        yield Ratio(f"posterior: {work}, from a cold start", "NumPyro", one["cold"], other["cold"], 5, agrees)
        yield Ratio(f"posterior: {work}, warm", "NumPyro", one["warm"], other["warm"], 2, agrees)


if __name__ == "__main__":
    print(json.dumps(timed(*sys.argv[1:])))
