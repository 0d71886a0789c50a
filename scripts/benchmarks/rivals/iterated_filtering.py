"""The epidemic of `benchmarks.epidemic` by pypomp's iterated filtering, as a process of its own.

Usage: iterated_filtering.py COUNTS PARTICLES ITERATIONS SEED..., with the counts as a JSON list. It prints a
line of JSON for each seed: the contact and recovery rates.
"""

import json
import sys

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
from jax.scipy.stats import poisson


def rinit(theta_, key, covars, t0):
    return {"well": 762.0, "ill": 1.0}


def rproc(X_, theta_, key, covars, t, dt):
    well, ill, (first, second) = X_["well"], X_["ill"], jax.random.split(key)
    contact, recovery = jnp.exp(theta_["contact"]), jnp.exp(theta_["recovery"])
    caught = pypomp.random.fast_binomial(first, well, -jnp.expm1(-contact * ill / 763 * dt))
    cured = pypomp.random.fast_binomial(second, ill, -jnp.expm1(-recovery * dt))
    return {"well": well - caught, "ill": ill + caught - cured}


def dmeas(Y_, X_, theta_, covars, t):
    return poisson.logpmf(Y_["counted"], 0.95 * X_["ill"] + 0.001)


if __name__ == "__main__":
    counts, particles, iterations, *seeds = map(json.loads, sys.argv[1:])
    start = pypomp.PompParameters({"contact": float(jnp.log(1.5)), "recovery": float(jnp.log(0.3))})
    data = pd.DataFrame({"counted": counts}, index=range(1, len(counts) + 1), dtype=float)
    model = pypomp.Pomp(data, start, ["well", "ill"], 0.0, rinit, rproc, dmeas=dmeas, nstep=4)
    walk = pypomp.RWSigma({"contact": 0.02, "recovery": 0.02}).geometric_cooling(0.1)
    for seed in seeds:
        model.mif(particles, iterations, walk, key=jax.random.key(seed), theta=start)
        last = model.traces().iloc[-1]
        print(json.dumps([float(jnp.exp(last[name])) for name in ("contact", "recovery")]))
