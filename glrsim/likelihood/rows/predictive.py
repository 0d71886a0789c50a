"""The one-step-ahead law of an output, by simulating it for each row."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.model.codegen import vectorised
from glrsim.model.process import Observation, draw_each, standardised
from glrsim.streams import Stream

_PAIRS = 2**21  # of a row and a sample
_SAMPLES = (2**8, 2**17)
_BLOCK = 2**16
_BINS = 96
_SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")


@dataclass(frozen=True)
class Predictive:
    pit: Floats  # each row's cdf at its value; drawn uniformly across the jump if that is an atom
    points: Floats
    density: Floats  # averaged over the rows, and over a narrow bin around each point


def predictive(
    output: sp.Expr,
    observation: Observation,
    values: Floats,
    observed: Floats,
    context: Floats,
    stream: Stream,
) -> Predictive:
    """A row's rank among its own simulated outputs is uniform under the model, however few they are."""
    output, generator = standardised(output, observation.inputs), stream.generator()
    evaluate = vectorised([output], observation.parameters, observation.context, observation.standards)
    shared = not output.has(*observation.context)
    size = (
        max(_SAMPLES[1], 32 * len(observed)) if shared else int(np.clip(_PAIRS // len(observed), *_SAMPLES))
    )
    height = len(observed) if shared else max(1, _BLOCK // size)
    reach = 0.08 * (np.ptp(observed) or 1.0)
    span = (observed.min() - reach, observed.max() + reach)
    pit, counts, total = np.empty(len(observed)), np.zeros(_BINS), 0
    for start in range(0, len(observed), height):
        z = observed[start : start + height]
        lines = 1 if shared else len(z)
        drawn = draw_each(observation.inputs, observation.parameters, values, generator, lines * size)
        samples = [each.reshape(lines, size) for each in drawn]
        draws = np.broadcast_to(
            evaluate(values, context[:, start : start + lines, None], samples)[0], (lines, size)
        )
        if shared:
            ordered = np.sort(draws[0])
            below, up_to = (np.searchsorted(ordered, z, side) for side in _SIDES)
        else:
            below, up_to = (draws < z[:, None]).sum(1), (draws <= z[:, None]).sum(1)
        pit[start : start + height] = (below + generator.random(len(z)) * (up_to - below + 1)) / (size + 1)
        kept = draws if shared else draws[:, : max(16, 4 * _SAMPLES[1] // len(observed))]
        counts, total = counts + np.histogram(kept, _BINS, span)[0], total + kept.size
    edges = np.linspace(*span, _BINS + 1)
    return Predictive(pit, (edges[1:] + edges[:-1]) / 2, counts / (total * np.diff(edges)))
