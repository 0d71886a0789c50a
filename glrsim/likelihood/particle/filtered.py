"""What the filter knows at each row: the state, the effective sample size and the predictive cdf."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.data.dataset import Dataset
from glrsim.derive.pieces import Scheme
from glrsim.derive.tangents import smoothest
from glrsim.likelihood.particle.array_filter import ArrayFilter
from glrsim.likelihood.particle.kernels import conditional_kernel, on_cloud
from glrsim.likelihood.particle.passes import Tuning
from glrsim.likelihood.particle.pools import Stratified, Windows
from glrsim.model.state_space import StateSpace, Steps
from glrsim.streams import Stream

_PARTICLES = (1_000, 10_000)
_MOST_WORK = 2e7  # particle steps, in NumPy


@dataclass(frozen=True)
class Filtered:
    """Given the rows up to each one. NaN from the row on at which all weights vanish, if any."""

    mean: Floats  # (T, states)
    low: Floats
    high: Floats
    effective_size: Floats  # (T,)
    pit: Floats  # (T,): P(Z[t] <= z[t] | earlier rows), randomised on an atom; NaN where missing


def filter_states(
    space: StateSpace,
    scheme: Scheme,
    values: Floats,
    steps: Steps,
    particles: int,
    level: float,
    stream: Stream,
) -> Filtered:
    derivatives = smoothest(space, scheme, ())
    kernel = conditional_kernel(derivatives)
    walker = ArrayFilter(derivatives, kernel)
    simulate = on_cloud([space.observation.standard_output], derivatives, kernel.inputs)
    source = Stratified(
        walker.inputs, space.parameters, particles, stream.child("pools"), len(space.move.inputs)
    )
    noise = Windows(source, values, particles).noise(len(steps), stream)
    mean, low, high = np.full((3, len(steps), len(space.states)), np.nan)
    size, pit = np.full((2, len(steps)), np.nan)
    ties, tail = stream.child("ties").generator().random(len(steps)), int((1 - level) / 2 * particles)
    for t, step in enumerate(walker.walk(values, steps, particles, Tuning(), noise)):
        if not np.isfinite(step.log_density):
            break
        cloud = step.cloud
        ordered = np.sort(cloud.after.take(step.parents, 1))
        mean[t], low[t], high[t] = cloud.after @ step.weights, ordered[:, tail], ordered[:, -1 - tail]
        size[t] = 1 / (step.weights @ step.weights)
        if not np.isnan(cloud.observed):
            # The observation's rank among simulated ones is uniform, and never exactly 0 or 1.
            (output,) = simulate(values, cloud)
            counts = particles * special.softmax(cloud.log_ratio)
            below, equal = (
                (counts * (output < cloud.observed)).sum(),
                (counts * (output == cloud.observed)).sum(),
            )
            pit[t] = (below + ties[t] * (equal + 1)) / (particles + 1)
    return Filtered(mean, low, high, size, pit)


def filter_tables(
    space: StateSpace, scheme: Scheme, values: Floats, data: Dataset, level: float, stream: Stream
) -> dict[str, dict[str, np.ndarray]]:
    """The tables `filtered` and `diagnostics`."""
    particles, model = int(np.clip(_MOST_WORK / len(data), *_PARTICLES)), space.model
    covariates = data.covariate_table(model.covariates)
    parts = [
        filter_states(
            space,
            scheme,
            values,
            space.steps(data.values[0, rows], values, covariates[:, rows]),
            particles,
            level,
            stream.child(k),
        )
        for k, rows in enumerate(data.runs)
    ]

    def joined(name: str) -> Floats:
        return np.concatenate([getattr(part, name) for part in parts])

    names, rows = [state.name for state in model.states], data.in_order(model.conditions_on_first_row)
    seen = ~np.isnan(observed := data.values[0, rows])
    filtered = {
        "row": np.tile(rows + 1, len(names)),
        "state": np.repeat(names, len(rows)),
        **{name: joined(name).T.ravel() for name in ("mean", "low", "high")},
        "ess": np.tile(joined("effective_size"), len(names)),
        "particles": np.full(len(rows) * len(names), particles),
    }
    return {
        "filtered": filtered,
        "diagnostics": {"row": rows[seen] + 1, "observed": observed[seen], "pit": joined("pit")[seen]},
    }
