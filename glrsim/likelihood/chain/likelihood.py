"""The exact likelihood of a Markov chain's moves, given each subject's first state."""

from collections.abc import Callable

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import InputError, NotApplicableError
from glrsim.likelihood.base import GROUPS, Likelihood, Objective, RowEstimates
from glrsim.likelihood.chain.expectations import expectations, transition_matrices
from glrsim.likelihood.chain.transitions import ObservedChain
from glrsim.model.chain.tables import Symbols
from glrsim.streams import Stream

Terms = Callable[[ObservedChain, Floats, Symbols], tuple[Floats, Floats]]  # each pair's term, and its scores

_MOST_ENTRIES = 20_000_000  # of the table of probabilities and slopes


def panel_rows(seen: ObservedChain, values: Floats, wrt: Symbols) -> tuple[Floats, Floats]:
    """log exp(Q t)[x, y] for each pair, and its scores."""
    space, moves = seen.space, seen.moves
    targets, column = np.unique(moves.target, return_inverse=True)
    if len(space) * len(targets) * (1 + len(wrt)) > _MOST_ENTRIES:
        raise NotApplicableError(
            f"with {len(space):,} states, {len(targets):,} of them observed, the likelihood needs too much "
            "memory. Use cls or cls_grid."
        )
    indicators = np.zeros((len(space), len(targets)))
    indicators[targets, np.arange(len(targets))] = 1
    matrices, discrete = transition_matrices(space, values, wrt), space.chain.is_discrete
    chance = expectations(matrices, indicators, moves.source, moves.gaps, column[:, None], discrete)[:, :, 0]
    return np.log(np.maximum(chance[0], 0)), (chance[1:] / chance[0]).T


def path_rows(seen: ObservedChain, values: Floats, wrt: Symbols) -> tuple[Floats, Floats]:
    """log Q[x, y] − q(x) t for each stay, as in (1) of the grid paper; a stay with y = x is censored."""
    moves, matrices = seen.moves, transition_matrices(seen.space, values, wrt)
    terms = np.array([matrix.diagonal()[moves.source] * moves.gaps for matrix in matrices])
    jumps = np.flatnonzero(moves.source != moves.target)
    if len(jumps):
        rates = np.array([matrix[moves.source[jumps], moves.target[jumps]] for matrix in matrices])
        terms[0, jumps] += np.log(rates[0])
        terms[1:, jumps] += rates[1:] / rates[0]
    return terms[0], terms[1:].T


def transforms(seen: ObservedChain, values: Floats, stream: Stream) -> Floats | None:
    """Each pair's probability integral transform, drawn across its atom. None if the chain is too large.

    For a panel it is that of the next state, in the states' order; for a path, that of the stay's length.
    """
    space, moves = seen.space, seen.moves
    targets, column = np.unique(moves.target, return_inverse=True)
    matrices, across = transition_matrices(space, values, ()), stream.generator().random(len(moves))
    if seen.continuous:
        lasting = np.exp(matrices[0].diagonal()[moves.source] * moves.gaps)
        return 1 - lasting * np.where(moves.source == moves.target, across, 1)
    if 2 * len(space) * len(targets) > _MOST_ENTRIES:
        return None
    states = np.arange(len(space))[:, None]
    functions, picks = (
        np.hstack([states < targets, states == targets]) * 1.0,
        np.column_stack([column, column + len(targets)]),
    )
    below, at = expectations(matrices, functions, moves.source, moves.gaps, picks, space.chain.is_discrete)[
        0
    ].T
    return below + across * at


class ChainLikelihood(Likelihood):
    """The sum of the pairs' `terms`. Where the model is invalid they are NaN."""

    is_exact = is_smooth = is_dear_afar = True
    cost = 1.0

    def __init__(self, seen: ObservedChain, terms: Terms) -> None:
        self.seen, self.terms = seen, terms
        self.rough = np.zeros(len(seen.parameters.free), dtype=bool)

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            wrt = self.seen.parameters.wrt if gradient else ()
            try:
                with np.errstate(all="ignore"):
                    return RowEstimates.exact(*self.terms(self.seen, self.seen.parameters.at(theta), wrt))
            except InputError:
                undefined = np.full((len(self.seen.moves), 1 + len(wrt)), np.nan)
                return RowEstimates.exact(undefined[:, 0], undefined[:, 1:])

        return evaluate
