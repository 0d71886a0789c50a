"""Maximum likelihood for a Markov chain, given each subject's first state."""

from collections.abc import Callable
from functools import partial

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import NotApplicableError, RunError
from glrsim.fitting.ascent import Climb
from glrsim.fitting.chain.problem import Problem, search
from glrsim.fitting.inference import Errors, curvature_warnings, measure_curvature
from glrsim.fitting.methods import UNSETTLED
from glrsim.fitting.result import Fit
from glrsim.likelihood.chain.expectations import expectations, transition_matrices
from glrsim.model.chain.tables import Symbols
from glrsim.streams import Stream

_MOST_ENTRIES = 20_000_000


def panel_rows(problem: Problem, values: Floats, wrt: Symbols) -> tuple[Floats, Floats]:
    """log exp(Q t)[x, y] for each pair, and its scores."""
    space, data = problem.space, problem.data
    targets, column = np.unique(data.target, return_inverse=True)
    if len(space) * len(targets) * (1 + len(wrt)) > _MOST_ENTRIES:
        raise NotApplicableError(
            f"with {len(space):,} states, {len(targets):,} of them observed, the likelihood needs too much "
            "memory. Use cls or cls_grid."
        )
    indicators = np.zeros((len(space), len(targets)))
    indicators[targets, np.arange(len(targets))] = 1
    matrices, discrete = transition_matrices(space, values, wrt), space.chain.is_discrete
    chance = expectations(matrices, indicators, data.source, data.gaps, column[:, None], discrete)[:, :, 0]
    return np.log(np.maximum(chance[0], 0)), (chance[1:] / chance[0]).T


def path_rows(problem: Problem, values: Floats, wrt: Symbols) -> tuple[Floats, Floats]:
    """log Q[x, y] − q(x) t for each stay, as in (1) of the grid paper; a stay with y = x is censored."""
    data, matrices = problem.data, transition_matrices(problem.space, values, wrt)
    terms = np.array([matrix.diagonal()[data.source] * data.gaps for matrix in matrices])
    jumps = np.flatnonzero(data.source != data.target)
    if len(jumps):
        rates = np.array([matrix[data.source[jumps], data.target[jumps]] for matrix in matrices])
        terms[0, jumps] += np.log(rates[0])
        terms[1:, jumps] += rates[1:] / rates[0]
    return terms[0], terms[1:].T


def transforms(problem: Problem, values: Floats, continuous: bool, stream: Stream) -> Floats | None:
    """Each pair's probability integral transform, drawn across its atom. None if the chain is too large.

    For a panel it is that of the next state, in the states' order; for a path, that of the stay's length.
    """
    space, data = problem.space, problem.data
    targets, column = np.unique(data.target, return_inverse=True)
    matrices, across = transition_matrices(space, values, ()), stream.generator().random(len(data))
    if continuous:
        lasting = np.exp(matrices[0].diagonal()[data.source] * data.gaps)
        return 1 - lasting * np.where(data.source == data.target, across, 1)
    if 2 * len(space) * len(targets) > _MOST_ENTRIES:
        return None
    states = np.arange(len(space))[:, None]
    functions, picks = (
        np.hstack([states < targets, states == targets]) * 1.0,
        np.column_stack([column, column + len(targets)]),
    )
    below, at = expectations(matrices, functions, data.source, data.gaps, picks, space.chain.is_discrete)[0].T
    return below + across * at


def fit_likelihood(
    problem: Problem, continuous: bool, errors: Errors, name_pair: Callable[[int], str], stream: Stream
) -> Fit:
    box, surface = problem.box, problem.surface(partial(path_rows if continuous else panel_rows, problem))

    def is_sound(top: Climb) -> bool:
        return bool(measure_curvature(surface, box, top.theta, top.estimates).reliable.all())

    climbs = search(surface, box, is_sound, stream)
    theta, here = climbs[0].theta, climbs[0].estimates
    for pair in here.bad_rows[:1]:
        raise RunError(
            f"{name_pair(pair)} has probability 0 at every parameter value tried. "
            "Check it against the model's moves, or change the start."
        )
    curvature = measure_curvature(surface, box, theta, here)
    warnings = curvature_warnings(curvature, surface, box, theta, here.loglik)
    return Fit(
        estimate=theta,
        std_error=curvature.std_errors(here, errors),
        mc_error=np.zeros_like(theta),
        loglik=here.loglik,
        loglik_error=0.0,
        converged=climbs[0].settled,
        samples=None,
        paths=[np.array(each.path) for each in climbs],
        warnings=warnings + [UNSETTLED] * (not climbs[0].settled),
        surface=surface,
    )
