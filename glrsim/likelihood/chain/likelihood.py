"""The exact likelihood of a Markov chain's records, given each subject's first state or its law."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import InputError, NotApplicableError
from glrsim.inference.likelihood import GROUPS, Likelihood, Objective, RowEstimates
from glrsim.likelihood.chain.expectations import expectations, transition_matrices
from glrsim.likelihood.chain.observed import ObservedChain
from glrsim.models.chain.tables import Symbols
from glrsim.streams import Stream

if TYPE_CHECKING:
    from glrsim.likelihood.chain.forward import Forward

Terms = Callable[[Floats, Symbols], tuple[Floats, Floats]]  # each distinct pair's term, and its scores

_MOST_ENTRIES = 20_000_000  # of the table of probabilities and slopes


def forward_for(seen: ObservedChain) -> "Forward":
    from glrsim.likelihood.chain.forward import Forward  # imports Numba, which is slow

    return Forward(seen)


def log_chances(seen: ObservedChain) -> Terms:
    """Plain data have the forward algorithm's answer in a form that needs nothing compiled."""
    if seen.is_plain:
        return partial(path_rows if seen.continuous else panel_rows, seen)
    forward = forward_for(seen)
    return lambda values, wrt: _logarithm(forward.passage(values, wrt).chance.T)


def _logarithm(chance: Floats) -> tuple[Floats, Floats]:
    return np.log(np.maximum(chance[0], 0)), (chance[1:] / chance[0]).T


def panel_rows(seen: ObservedChain, values: Floats, wrt: Symbols) -> tuple[Floats, Floats]:
    """log exp(Q t)[x, y] for each pair, and its scores."""
    space, moves = seen.space, seen.distinct
    targets, column = np.unique(moves.target, return_inverse=True)
    if len(space) * len(targets) * (1 + len(wrt)) > _MOST_ENTRIES:
        raise NotApplicableError(
            f"with {len(space):,} states, {len(targets):,} of them observed, the likelihood needs too much "
            "memory. Use cls or cls_grid."
        )
    indicators = np.zeros((len(space), len(targets)))
    indicators[targets, np.arange(len(targets))] = 1
    matrices, discrete = transition_matrices(space, values, wrt), space.chain.is_discrete
    chance = expectations(matrices, indicators, moves.source, moves.gaps, column[:, None], discrete)
    return _logarithm(chance[:, :, 0])


def path_rows(seen: ObservedChain, values: Floats, wrt: Symbols) -> tuple[Floats, Floats]:
    """log Q[x, y] − q(x) t for each stay, as in (1) of the grid paper; a stay with y = x is censored."""
    moves, matrices = seen.distinct, transition_matrices(seen.space, values, wrt)
    terms = np.array([matrix.diagonal()[moves.source] * moves.gaps for matrix in matrices])
    jumps = np.flatnonzero(moves.is_entry)
    if len(jumps):
        rates = np.array([matrix[moves.source[jumps], moves.target[jumps]] for matrix in matrices])
        terms[0, jumps] += np.log(rates[0])
        terms[1:, jumps] += rates[1:] / rates[0]
    return terms[0], terms[1:].T


def transform_ranges(seen: ObservedChain, values: Floats) -> tuple[Floats, Floats] | None:
    """Where each distinct pair's atom begins in its cdf, and how wide it is. None if the chain is too large.

    Outcomes are in this order: entries, by their time, and then the records at a visit, by their state.
    """
    space, moves = seen.space, seen.distinct
    if not seen.is_plain:
        chance, lasting, of_kind, below, _ = forward_for(seen).passage(values, ())
        width = np.where(moves.is_entry, of_kind * space.chain.is_discrete, chance[:, 0])
        return 1 - lasting + below * ~moves.is_entry, width
    matrices = transition_matrices(space, values, ())
    if seen.continuous:
        lasting = np.exp(matrices[0].diagonal()[moves.source] * moves.gaps)
        return 1 - lasting, lasting * ~moves.is_entry
    targets, column = np.unique(moves.target, return_inverse=True)
    if 2 * len(space) * len(targets) > _MOST_ENTRIES:
        return None
    states = np.arange(len(space))[:, None]
    functions = np.hstack([states < targets, states == targets]) * 1.0
    picks = np.column_stack([column, column + len(targets)])
    found = expectations(matrices, functions, moves.source, moves.gaps, picks, space.chain.is_discrete)[0]
    return found[:, 0], found[:, 1]


class ChainLikelihood(Likelihood):
    """The sum of the pairs' `terms`, each as often as it occurs. Where the model is invalid they are NaN."""

    is_exact = is_smooth = is_dear_afar = True
    cost = 1.0

    def __init__(self, seen: ObservedChain, terms: Terms) -> None:
        self.seen, self.terms = seen, terms
        self.rough = np.zeros(len(seen.parameters.free), dtype=bool)

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        parameters, counts = self.seen.parameters, self.seen.counts

        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            wrt = parameters.wrt if gradient else ()
            try:
                with np.errstate(all="ignore"):
                    return RowEstimates.exact(*self.terms(parameters.at(theta), wrt)).weighted(counts)
            except InputError:
                undefined = np.full((len(counts), 1 + len(wrt)), np.nan)
                return RowEstimates.exact(undefined[:, 0], undefined[:, 1:])

        return evaluate
