"""What the filter knows at each row: the state, the effective sample size and the predictive cdf."""

from collections import deque
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset, Observed
from glrsim.distributions.inputs import draw_each, standardised
from glrsim.errors import RunError
from glrsim.inference.likelihood import Rows
from glrsim.likelihood.bands import BAND, BAND_ROWS, band, band_of, band_table
from glrsim.likelihood.particle.array_filter import ArrayFilter, FilterStep, Tuning
from glrsim.likelihood.particle.likelihood import pools_for
from glrsim.likelihood.particle.pools import Windows
from glrsim.likelihood.particle.proposal import Proposal
from glrsim.likelihood.particle.records import CellSymbols, series_cuts, step_columns
from glrsim.likelihood.particle.weights import OwnNoise
from glrsim.likelihood.rows.model import typical_values
from glrsim.models.process.definition import Process
from glrsim.models.process.observation import spread_of
from glrsim.streams import Stream

_PARTICLES = (1_000, 10_000)
_TYPICAL_PARTICLES = 200
_MOST_WORK = 2e7  # particle steps, in NumPy
_TRIAL_ROWS, _TRIAL_PARTICLES = 48, 512  # enough to tell effective sizes that differ by half


@lru_cache(maxsize=32)
def _unscored(proposal: Proposal) -> Proposal:
    return Proposal(proposal.space, (), proposal.pivots) if proposal.wrt else proposal


def _walks(
    walker: ArrayFilter, values: Floats, data: Dataset, particles: int, stream: Stream
) -> Iterator[tuple[int, Iterator[FilterStep]]]:
    """For each subject, the number of its steps, and a filter that takes them."""
    model, windows = (
        walker.proposal.space.model,
        Windows(pools_for(walker.proposal, particles, stream), values),
    )
    for number, steps in enumerate(np.split(step_columns(model, data), series_cuts(model, data), axis=1)):
        noise = windows.noise(steps.shape[1] * model.substeps, stream.child(number))
        yield steps.shape[1], walker.walk(values, steps, particles, Tuning(), noise)


def typical_context(proposal: Proposal, values: Floats, data: Dataset) -> Floats:
    """(context, rows): what an external weight is given, over a few unweighted steps that span the data."""
    seen = []

    def record(noise: OwnNoise, values: Floats, cell: Any, rows: Rows, step: int, stream: Stream) -> Floats:
        seen.append(rows.context)
        return np.zeros(1 + len(noise.slopes))

    model, walker = proposal.space.model, ArrayFilter(proposal, record)
    steps = step_columns(model, data)
    steps = spread_of(steps[:, steps[1 + CellSymbols._fields.index("is_seen")] > 0])
    windows = Windows(pools_for(proposal, _TYPICAL_PARTICLES, Stream(0)), values)
    noise = windows.noise(steps.shape[1] * model.substeps, Stream(0))
    walker.run(values, steps, np.array([_TYPICAL_PARTICLES]), _TYPICAL_PARTICLES, Tuning(), noise)
    return np.hstack(seen)


def typical_effective_share(proposal: Proposal, values: Floats, data: Dataset) -> float:
    """The geometric mean over the first rows. One that loses all particles counts as keeping one."""
    sizes: list[float] = []
    for length, walk in _walks(ArrayFilter(_unscored(proposal)), values, data, _TRIAL_PARTICLES, Stream(0)):
        wanted = min(length, _TRIAL_ROWS - len(sizes))
        found = [step.effective_size for _, step in zip(range(wanted), walk, strict=False)]
        if len(sizes := sizes + found + [0.0] * (wanted - len(found))) == _TRIAL_ROWS:
            break
    return float(np.exp(np.log(np.maximum(sizes, 1)).mean())) / _TRIAL_PARTICLES


def ranks(outputs: Floats, counts: Floats, row: Observed, window: Observed, ties: Floats) -> Floats:
    """P(output ≤ row) from simulated outputs along the last axis. It is uniform, and never exactly 0 or 1."""
    (low, high), (least, most) = ((end[..., None] for end in each) for each in (row.loosened, window))
    counts = counts * ((outputs >= least) & (outputs <= most))
    below, inside = (
        (counts * (outputs < low)).sum(-1),
        (counts * ((outputs >= low) & (outputs <= high))).sum(-1),
    )
    return (below + ties * (inside + 1)) / (counts.sum(-1) + 1)


def simulated_ranks(
    model: Process,
    values: Floats,
    covariates: Sequence[Floats],
    rows: Dataset,
    counts: Floats,
    stream: Stream,
) -> tuple[Floats, Floats]:
    """The `ranks` of independent rows among copies, and the last rows' bands.

    Covariates broadcast to `counts`, (copies, rows).
    """
    generator, parameters = stream.generator(), model.parameter_symbols
    draws = [
        x.reshape(counts.shape) for x in draw_each(model.inputs, parameters, values, generator, counts.size)
    ]
    exprs = [standardised(each, model.inputs) for each in model.outputs]
    outputs = vectorised(exprs, parameters, model.covariates, [each.standard for each in model.inputs])
    simulated = np.array([np.broadcast_to(x, counts.shape).T for x in outputs(values, covariates, draws)])
    pit = ranks(
        simulated, counts.T, rows.observed, Observed(*rows.limits), generator.random(simulated.shape[:2])
    )
    shares = counts[:, -BAND_ROWS:] / counts[:, -BAND_ROWS:].sum(0)
    return pit, np.stack([band(each[-BAND_ROWS:].T, shares, BAND[1] - BAND[0]) for each in simulated], 1)


def filter_tables(
    proposal: Proposal, values: Floats, data: Dataset, level: float, stream: Stream
) -> dict[str, dict[str, np.ndarray]]:
    """Given the rows up to each one; NaN from the row of a subject on at which all weights vanish."""
    space, model = proposal.space, proposal.space.model
    particles = int(np.clip(_MOST_WORK / len(data) / model.substeps, *_PARTICLES))
    names = [each.name for each in model.states] + [each.name for each in model.per_subject]
    rows = data.in_order(model.given_rows)
    states, pit = (
        np.full((4, len(names), len(rows)), np.nan),
        np.full((len(model.outputs), len(rows)), np.nan),
    )
    bands = np.full((3, len(model.outputs), len(rows)), np.nan)
    generator, tail = stream.child("forecasts").generator(), int((1 - level) / 2 * particles)
    outputs = [standardised(each, space.inputs) for each in model.last_substep.outputs]
    standards, first = [each.standard for each in space.inputs], 0
    forecast = vectorised(outputs, (*space.parameters, *space.given), space.names, standards)
    for length, walk in _walks(ArrayFilter(_unscored(proposal)), values, data, particles, stream):
        for t, step in enumerate(walk, first):
            if not np.isfinite(step.log_density):
                break
            after = step.after[: len(names)]
            ordered = np.sort(after.take(step.parents, 1))
            states[0, :, t] = np.where(step.weights > 0, after, 0) @ step.weights
            states[1, :, t], states[2, :, t] = ordered[:, tail], ordered[:, -1 - tail]
            states[3, :, t] = step.effective_size
            draws = draw_each(space.inputs, space.parameters, values, generator, particles)
            drawn = stacked(forecast(np.append(values, step.given), step.before, draws), particles)
            row, window = (
                Observed(*(end[:, rows[t]] for end in each)) for each in (data.observed, data.limits)
            )
            if t >= len(rows) - BAND_ROWS:
                bands[:, :, t] = band_of(drawn)
            pit[:, t] = ranks(drawn, np.ones(particles), row, window, generator.random(len(pit)))
        first += length
    return state_tables(data, rows, names, states, particles, pit, bands[:, :, -BAND_ROWS:])


def last_particles(
    proposal: Proposal, values: Floats, data: Dataset, count: int, stream: Stream
) -> dict[sp.Symbol, Floats]:
    """(subjects, count) of each value that is carried into a last row; NaN if that is also the first.

    Raises RunError where all weights vanish.
    """
    names, particles, found = proposal.space.names, max(count, _PARTICLES[0]), []
    for length, walk in _walks(ArrayFilter(_unscored(proposal)), values, data, particles, stream):
        steps = deque(islice(walk, length - 1), 1)
        if steps and not np.isfinite(steps[0].log_density):
            raise RunError("all particle weights vanished.")
        picks = stream.child("picks").generator().permutation(particles)[:count]
        found.append(
            steps[0].after[: len(names), steps[0].parents[picks]]
            if steps
            else np.full((len(names), count), np.nan)
        )
    return dict(zip(names, np.swapaxes(found, 0, 1), strict=True))


def state_tables(
    data: Dataset,
    rows: np.ndarray,
    names: list[str],
    states: Floats,
    particles: float,
    pit: Floats,
    bands: Floats,
) -> dict[str, dict[str, np.ndarray]]:
    """`filtered`, from the states' (4, names, rows) means, bands and effective sizes, and the others."""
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
    return {"diagnostics": diagnostics, "fitted": band_table(rows[-BAND_ROWS:], bands)} | (
        {"filtered": filtered} if names else {}
    )
