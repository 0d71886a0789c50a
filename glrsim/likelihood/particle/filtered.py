"""What the filter knows at each row: the state, the effective sample size and the predictive cdf."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
from scipy import special

from glrsim.arrays import Floats, stacked
from glrsim.data.dataset import Dataset, Observed
from glrsim.derive.particles.guided import Guided
from glrsim.derive.tangents import Derivatives, smoothest
from glrsim.likelihood.particle.array_filter import Cloud, FilterStep
from glrsim.likelihood.particle.columns import plain_columns, series_columns
from glrsim.likelihood.particle.kernels import on_cloud
from glrsim.likelihood.particle.likelihood import array_filter
from glrsim.likelihood.particle.passes import Derivation, Tuning, itinerary_of
from glrsim.likelihood.particle.pools import Stratified, Windows
from glrsim.likelihood.rows.model import typical_values
from glrsim.model.codegen import vectorised
from glrsim.model.domain import spread_of
from glrsim.model.process import draw_each, standardised
from glrsim.model.state_space import Steps
from glrsim.streams import Stream

_PARTICLES = (1_000, 10_000)
_TYPICAL_PARTICLES = 200
_MOST_WORK = 2e7  # particle steps, in NumPy
_TRIAL_ROWS, _TRIAL_PARTICLES = 48, 512  # enough to tell effective sizes that differ by half


@lru_cache(maxsize=32)
def _unscored(derivatives: Derivation) -> Derivation:
    if isinstance(derivatives, Guided):
        return Guided(derivatives.space, (), derivatives.pivots) if derivatives.wrt else derivatives
    return smoothest(derivatives.space, derivatives.scheme, (), derivatives.chances)


def _walker(
    derivatives: Derivation, values: Floats, particles: int, stream: Stream
) -> Callable[[Steps, Stream], Iterator[FilterStep]]:
    space, walker, widened = derivatives.space, array_filter(derivatives), itinerary_of(derivatives).widened
    source = Stratified(walker.inputs, space.parameters, particles, stream.child("pools"), len(widened))
    windows = Windows(source, values, particles)
    return lambda steps, own: walker.walk(
        values, steps, particles, Tuning(), windows.noise(len(steps) * space.model.substeps, own)
    )


def _series(derivatives: Derivation, values: Floats, data: Dataset) -> Iterator[Steps]:
    every = (derivatives.space.steps(part[0], values, part[1:]) for part in series_columns(derivatives, data))
    return (steps for steps in every if len(steps))


def typical_context(derivatives: Derivatives, values: Floats, data: Dataset) -> Floats:
    """(context, rows): what the observation is given, over a few unweighted steps that span the data."""
    space, unscored = (
        derivatives.space,
        smoothest(derivatives.space, derivatives.scheme, (), derivatives.chances),
    )
    series, *columns = plain_columns(space, data)
    given = spread_of(space.steps(np.nan_to_num(series), values, columns).given)
    context = on_cloud(space.observation.context, unscored, ())
    walk = _walker(unscored, values, _TYPICAL_PARTICLES, Stream(0))
    steps = walk(Steps(np.full(given.shape[1], np.nan), given), Stream(0))
    return np.hstack([stacked(context(values, step.cloud), _TYPICAL_PARTICLES) for step in steps])


def typical_effective_share(derivatives: Derivation, values: Floats, data: Dataset) -> float:
    """The geometric mean over the first rows. One that loses all particles counts as keeping one."""
    derivatives, sizes = _unscored(derivatives), list[float]()
    walk = _walker(derivatives, values, _TRIAL_PARTICLES, Stream(0))
    for number, steps in enumerate(_series(derivatives, values, data)):
        wanted = min(len(steps), _TRIAL_ROWS - len(sizes))
        found = [
            step.effective_size for _, step in zip(range(wanted), walk(steps, Stream(number)), strict=False)
        ]
        if len(sizes := sizes + found + [0.0] * (wanted - len(found))) == _TRIAL_ROWS:
            break
    return float(np.exp(np.log(np.maximum(sizes, 1)).mean())) / _TRIAL_PARTICLES


def _forecaster(
    derivatives: Derivation, values: Floats, generator: np.random.Generator
) -> Callable[[Cloud], tuple[list[Floats], Floats]]:
    """Each particle's outputs, drawn without a look at the row, and how many particles it stands for."""
    if isinstance(derivatives, Derivatives):
        observation = derivatives.space.observation
        simulate = on_cloud([observation.standard_output], derivatives, observation.inputs)
        return lambda cloud: (
            simulate(values, cloud),
            len(cloud.log_ratio) * special.softmax(cloud.log_ratio),
        )
    space = derivatives.space
    outputs = [standardised(each, space.inputs) for each in space.model.last_substep.outputs]
    standards = [each.standard for each in space.inputs]
    evaluate = vectorised(outputs, (*space.parameters, *space.given), space.names, standards)

    def forecast(cloud: Cloud) -> tuple[list[Floats], Floats]:
        draws = draw_each(space.inputs, space.parameters, values, generator, count := len(cloud.log_ratio))
        return evaluate(np.append(values, cloud.given), cloud.before, draws), np.ones(count)

    return forecast


def ranks(outputs: Floats, counts: Floats, row: Observed, window: Observed, ties: Floats) -> Floats:
    """P(output ≤ row) from simulated outputs along the last axis. It is uniform, and never exactly 0 or 1."""
    (low, high), (least, most) = ((end[..., None] for end in each) for each in (row.loosened, window))
    counts = counts * ((outputs >= least) & (outputs <= most))
    below, inside = (
        (counts * (outputs < low)).sum(-1),
        (counts * ((outputs >= low) & (outputs <= high))).sum(-1),
    )
    return (below + ties * (inside + 1)) / (counts.sum(-1) + 1)


def filter_tables(
    derivatives: Derivation, values: Floats, data: Dataset, level: float, stream: Stream
) -> dict[str, dict[str, np.ndarray]]:
    """Given the rows up to each one; NaN from the row of a subject on at which all weights vanish."""
    derivatives, model = _unscored(derivatives), derivatives.space.model
    particles = int(np.clip(_MOST_WORK / len(data) / model.substeps, *_PARTICLES))
    names = [each.name for each in model.states] + [each.name for each in model.per_subject]
    rows = data.in_order(model.given_rows)
    states, pit = (
        np.full((4, len(names), len(rows)), np.nan),
        np.full((len(model.outputs), len(rows)), np.nan),
    )
    generator, tail = stream.child("forecasts").generator(), int((1 - level) / 2 * particles)
    walk, forecast = (
        _walker(derivatives, values, particles, stream),
        _forecaster(derivatives, values, generator),
    )
    first = 0
    for number, steps in enumerate(_series(derivatives, values, data)):
        for t, step in enumerate(walk(steps, stream.child(number)), first):
            if not np.isfinite(step.log_density):
                break
            after = step.cloud.after[: len(names)]
            ordered = np.sort(after.take(step.parents, 1))
            states[0, :, t] = np.where(step.weights > 0, after, 0) @ step.weights
            states[1, :, t], states[2, :, t] = ordered[:, tail], ordered[:, -1 - tail]
            states[3, :, t], (outputs, counts) = step.effective_size, forecast(step.cloud)
            row, window = (
                Observed(*(end[:, rows[t]] for end in each)) for each in (data.observed, data.limits)
            )
            pit[:, t] = ranks(stacked(outputs, particles), counts, row, window, generator.random(len(pit)))
        first += len(steps)
    return state_tables(data, rows, names, states, particles, pit)


def state_tables(
    data: Dataset, rows: np.ndarray, names: list[str], states: Floats, particles: float, pit: Floats
) -> dict[str, dict[str, np.ndarray]]:
    """`filtered`, from the states' (4, names, rows) means, bands and effective sizes, and `diagnostics`."""
    filtered = {
        "row": np.tile(rows + 1, len(names)),
        "state": np.repeat(names, len(rows)),
        **{name: x.ravel() for name, x in zip(("mean", "low", "high", "ess"), states, strict=True)},
        "particles": np.full(len(rows) * len(names), particles),
    }
    component, place = np.nonzero(~data.observed.is_missing[:, rows])
    diagnostics = {
        **({"component": component + 1} if len(pit) > 1 else {}),
        "row": rows[place] + 1,
        "observed": typical_values(data)[component, rows[place]],
        "pit": pit[component, place],
    }
    return {"diagnostics": diagnostics} | ({"filtered": filtered} if names else {})
