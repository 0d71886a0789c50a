"""Simulated paths of a chain, as the rows that would be recorded of them."""

from collections.abc import Sequence

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.chain_tasks import MAX_EVENTS
from glrsim.data.dataset import Dataset, Observed
from glrsim.estimator.chain.simulation import ChainPaths, ChainSimulator, path_keys, window_for
from glrsim.model.chain.definition import Chain, ChainMeasure
from glrsim.model.chain.regularity import require_stopping
from glrsim.model.chain.space import Space
from glrsim.streams import Stream

_ROUNDING = 1e-15  # three ticks of 0.1 are seen at time 0.3


class SimulatedPanels:
    """Paths from the initial law, seen at `times`, or else at the start, at every jump and at the end."""

    def __init__(
        self, chain: Chain, measure: ChainMeasure, subjects: int, times: Floats | None, max_events: int
    ) -> None:
        self.measure, self.subjects, self.times, self.max_events = measure, subjects, times, max_events
        self.space = Space(chain, chain.values, window=window_for(measure))
        require_stopping(self.space, measure)
        ChainSimulator(self.space, measure, max_events).initial()

    def __call__(self, stream: Stream) -> Dataset:
        simulator = ChainSimulator(self.space, self.measure, self.max_events)
        paths = simulator.paths(stream.generator(), self.subjects, traced=True)
        return _recorded(simulator.space, paths, [self.times] * self.subjects)


def panel_like(space: Space, values: Floats, data: Dataset, continuous: bool, stream: Stream) -> Dataset:
    """New paths from each subject's first state, seen at its own times, or continuously for as long."""
    assert data.times is not None
    generator, times = stream.generator(), [data.times[rows] - data.times[rows[0]] for rows in data.runs]
    firsts, lasts = (data.values[:, [rows[end] for rows in data.runs]] for end in (0, -1))
    spans = np.array([each[-1] for each in times])
    if continuous:
        # An absorbed subject would have been watched for longer, as one of the others was.
        absorbed = np.diff(space.first)[space.locate(lasts)] == 0
        watched = np.append(np.sort(spans[~absorbed]), spans.max())
        spans[absorbed] = watched[generator.integers(np.searchsorted(watched, spans[absorbed]), len(watched))]
    simulator = ChainSimulator(space, ChainMeasure(horizon=spans.max()), MAX_EVENTS, values=values)
    paths = simulator.paths_from(
        path_keys(generator, len(spans)), firsts, np.arange(len(spans)), spans, traced=True
    )
    return _recorded(simulator.space, paths, [None] * len(times) if continuous else times)


def _recorded(space: Space, paths: ChainPaths, visits: Sequence[Floats | None]) -> Dataset:
    bounds = np.searchsorted(paths.trace[:, 0], np.arange(len(visits) + 1))
    all_times, all_states = [], []
    for subject, own in enumerate(visits):
        events = paths.trace[bounds[subject] : bounds[subject + 1]]
        times = np.concatenate([[0.0], events[:, 1]])
        states = np.concatenate([paths.first[[subject]], events[:, 2].astype(np.int64)])
        seen = np.unique(np.append(times, paths.time[subject])) if own is None else own
        all_times.append(seen)
        all_states.append(states[np.searchsorted(times, seen * (1 + _ROUNDING), side="right") - 1])
    subjects = np.repeat(np.arange(len(visits)), [len(times) for times in all_times])
    return Dataset(
        Observed.points(space.points[:, np.concatenate(all_states)]), subjects, np.concatenate(all_times)
    )
