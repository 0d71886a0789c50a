"""Each subject's effects given its rows so far, and each row's predictive cdf."""

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset
from glrsim.likelihood.particle.filtered import simulated_ranks, state_tables
from glrsim.likelihood.random_effects.rows import SubjectRows, standards_at
from glrsim.likelihood.random_effects.rules import Centres, DefensivePoints
from glrsim.streams import Stream

_MOST_WORK = 2**20  # rows times points
_POINTS = (32, 2048)  # around a subject's centre, and as many that span all values


@np.errstate(all="ignore")
def effect_tables(
    rows: SubjectRows, centres: Centres, theta: Floats, data: Dataset, level: float, stream: Stream
) -> dict[str, dict[str, np.ndarray]]:
    """`filtered` and `diagnostics`, by weighting one set of points row by row."""
    effects, model, values = rows.effects, rows.effects.rows, rows.parameters.at(theta)
    count = 2 ** int(np.log2(np.clip(_MOST_WORK / 2 / len(rows.rows), *_POINTS)))
    nodes = DefensivePoints(len(effects.inputs), len(rows), count, count, stream)(centres)
    logs = np.vstack([each for _, each, _ in rows.at(theta, nodes.scores, False)])
    after, before = _running_weights(rows, np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf), nodes.log_weight)
    columns = dict(rows.data.covariates)
    standards = standards_at(effects, values, nodes.scores)[:, :, rows.owners]
    columns |= {each.name: x for each, x in zip(effects.standards, standards, strict=True)}
    known = [columns[each.name] for each in model.covariates]
    counts = before / np.square(before).sum(0)  # they add up to the effective size
    pit, bands = simulated_ranks(model, values, known, rows.data, counts, stream.child("draws"))
    levels = vectorised(effects.values.values(), model.parameter_symbols, model.covariates)(values, known)
    states = np.stack([_summary(np.broadcast_to(x, logs.shape), after, level) for x in levels], axis=1)
    return state_tables(data, rows.rows, list(effects.values), states, len(logs), pit, bands)


def _running_weights(rows: SubjectRows, logs: Floats, log_weight: Floats) -> tuple[Floats, Floats]:
    """(K, rows): given the subject's rows up to each one, and given those before it."""
    before = np.empty_like(logs)
    before[:, rows.firsts] = log_weight
    for step in range(1, rows.sizes.max()):
        places = rows.firsts[rows.sizes > step] + step
        before[:, places] = before[:, places - 1] + logs[:, places - 1]
    return special.softmax(before + logs, axis=0), special.softmax(before, axis=0)


def _summary(values: Floats, weights: Floats, level: float) -> Floats:
    """The mean, the band's ends and the effective size."""
    order = np.argsort(values, axis=0)
    ordered, shares = np.take_along_axis(values, order, 0), np.take_along_axis(weights, order, 0).cumsum(0)
    ends = (
        np.take_along_axis(ordered, (shares >= p).argmax(0)[None], 0)[0]
        for p in (0.5 - level / 2, 0.5 + level / 2)
    )
    return np.array([np.where(weights > 0, values * weights, 0).sum(0), *ends, 1 / np.square(weights).sum(0)])
