"""What the filter knows at each row: the state, the effective sample size and the predictive cdf."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from glrsim.arrays import Floats, stacked
from glrsim.data.dataset import Dataset, Observed
from glrsim.derive.tangents import Derivatives, smoothest
from glrsim.likelihood.particle.array_filter import ArrayFilter, FilterStep
from glrsim.likelihood.particle.kernels import conditional_kernel, on_cloud
from glrsim.likelihood.particle.likelihood import filter_columns
from glrsim.likelihood.particle.passes import Tuning
from glrsim.likelihood.particle.pools import Stratified, Windows
from glrsim.model.domain import spread_of
from glrsim.model.state_space import Steps
from glrsim.streams import Stream

_PARTICLES = (1_000, 10_000)
_TYPICAL_PARTICLES = 200
_MOST_WORK = 2e7  # particle steps, in NumPy


def _unscored(derivatives: Derivatives) -> Derivatives:
    return smoothest(derivatives.space, derivatives.scheme, (), derivatives.chances)


def _walk(
    derivatives: Derivatives, values: Floats, steps: Steps, particles: int, stream: Stream
) -> Iterator[FilterStep]:
    space, walker = derivatives.space, ArrayFilter(derivatives, conditional_kernel(derivatives))
    source = Stratified(
        walker.inputs, space.parameters, particles, stream.child("pools"), len(space.move.inputs)
    )
    return walker.walk(
        values, steps, particles, Tuning(), Windows(source, values, particles).noise(len(steps), stream)
    )


def typical_context(derivatives: Derivatives, values: Floats, data: Dataset) -> Floats:
    """(context, rows): what the observation is given, over a few unweighted steps that span the data."""
    space, derivatives = derivatives.space, _unscored(derivatives)
    series, *columns = filter_columns(space, data)
    given = spread_of(space.steps(np.nan_to_num(series), values, columns).given)
    context = on_cloud(space.observation.context, derivatives, ())
    walk = _walk(
        derivatives, values, Steps(np.full(given.shape[1], np.nan), given), _TYPICAL_PARTICLES, Stream(0)
    )
    return np.hstack([stacked(context(values, step.cloud), _TYPICAL_PARTICLES) for step in walk])


def _filtered(
    derivatives: Derivatives, values: Floats, steps: Steps, particles: int, level: float, stream: Stream
) -> Floats:
    """(5, states, T), given the rows up to each one; NaN from the row on at which all weights vanish, if any.

    They are the state's mean and band, the effective sample size, and P(Z[t] <= z[t] | earlier rows).
    """
    observation = derivatives.space.observation
    simulate = on_cloud([observation.standard_output], derivatives, observation.inputs)
    mean, low, high, size, pit = table = np.full((5, len(derivatives.space.states), len(steps)), np.nan)
    ties, tail = stream.child("ties").generator().random(len(steps)), int((1 - level) / 2 * particles)
    for t, step in enumerate(_walk(derivatives, values, steps, particles, stream)):
        if not np.isfinite(step.log_density):
            break
        cloud = step.cloud
        ordered = np.sort(cloud.after.take(step.parents, 1))
        mean[:, t], low[:, t], high[:, t] = (
            cloud.after @ step.weights,
            ordered[:, tail],
            ordered[:, -1 - tail],
        )
        size[:, t] = 1 / (step.weights @ step.weights)
        if not np.isnan(cloud.observed):
            # The observation's rank among simulated ones is uniform, and never exactly 0 or 1.
            (output,), counts = simulate(values, cloud), particles * special.softmax(cloud.log_ratio)
            ends = (
                cloud.given[-4:] if derivatives.chances else (cloud.observed, cloud.observed, -np.inf, np.inf)
            )
            counts = counts * ((output >= ends[2]) & (output <= ends[3]))
            low_end, high_end = Observed(ends[0], ends[1]).loosened
            below, inside = counts @ (output < low_end), counts @ ((output >= low_end) & (output <= high_end))
            pit[:, t] = (below + ties[t] * (inside + 1)) / (counts.sum() + 1)
    return table


def filter_tables(
    derivatives: Derivatives, values: Floats, data: Dataset, level: float, stream: Stream
) -> dict[str, dict[str, np.ndarray]]:
    """The tables `filtered` and `diagnostics`."""
    space, derivatives = derivatives.space, _unscored(derivatives)
    particles, model = int(np.clip(_MOST_WORK / len(data), *_PARTICLES)), space.model
    columns = filter_columns(space, data)
    series = (space.steps(columns[0, rows], values, columns[1:, rows]) for rows in data.runs)
    parts = [
        _filtered(derivatives, values, steps, particles, level, stream.child(k))
        for k, steps in enumerate(series)
    ]
    *by_state, pit = np.concatenate(parts, axis=2)
    names, rows = [state.name for state in model.states], data.in_order(model.conditions_on_first_row)
    seen = ~np.isnan(observed := columns[0, rows])
    filtered = {
        "row": np.tile(rows + 1, len(names)),
        "state": np.repeat(names, len(rows)),
        **{name: x.ravel() for name, x in zip(("mean", "low", "high", "ess"), by_state, strict=True)},
        "particles": np.full(len(rows) * len(names), particles),
    }
    return {
        "filtered": filtered,
        "diagnostics": {"row": rows[seen] + 1, "observed": observed[seen], "pit": pit[0, seen]},
    }
