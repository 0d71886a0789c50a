"""The mean of a measure on a finite chain and its derivatives, from Kolmogorov's forward equations.

Arrays here carry a value and its P slopes along their first axis. The law p of the paths that are still
going follows p′ = p Q (or p ← p P), and gains the integral and, as it flows into a stopping state, `final`.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import integrate, linalg, sparse
from scipy.sparse.linalg import expm_multiply, splu

from glrsim.arrays import Floats, Ints
from glrsim.errors import NotApplicableError, RunError
from glrsim.models.chain.definition import TIME, ChainMeasure
from glrsim.models.chain.regularity import stopping_states, visited_states
from glrsim.models.chain.space import Space
from glrsim.models.chain.tables import Symbols, edge_weights, initial_law, state_function

_DENSE_STATES = 300
_NEGLIGIBLE = 1e-14
_MOST_STEPS = 1_000_000


def require_solvable(space: Space) -> None:
    if space.chain.clocks:
        raise NotApplicableError(f"exact solves a dtmc or a ctmc, not a {space.chain.kind}. Use lr.")
    if not space.is_finite:
        raise NotApplicableError("exact needs finitely many states. Give the range an end, or use lr.")


def exact_values(space: Space, measure: ChainMeasure, wrt: Symbols) -> Floats:
    """The mean, then its derivative in each parameter."""
    is_timed = space.chain.is_timed or (measure.integral + measure.final * (measure.until or 0)).has(TIME)
    flow = ForwardFlow(space, measure, wrt)
    if math.isfinite(measure.horizon):
        law, gained = flow.advance(flow.start, 0.0, measure.horizon, is_timed)
        return flow.at_once + gained + product_rule(law, flow.final(flow.going, measure.horizon)).sum(1)
    return flow.at_once + flow.until_stopped(flow.start) if not is_timed else _drain(flow)


def _drain(flow: "ForwardFlow") -> Floats:
    """Over ever longer windows, until no path is left and a further window adds nothing."""
    law, total, begin = np.zeros((len(flow.at_once), len(flow.space))), flow.at_once, 0.0
    law[:, flow.going] = flow.start
    while begin < (_MOST_STEPS if flow.space.chain.is_discrete else 2.0**40):
        space = flow.space
        require_solvable(space)
        law[:, flow.going], gained = flow.advance(law[:, flow.going], begin, space.window, True)
        total = total + gained
        if np.abs(law).sum() < _NEGLIGIBLE and np.abs(gained).sum() <= 1e-9 * np.abs(total).sum():
            return total
        flow, begin = ForwardFlow(space.longer(), flow.measure, flow.wrt), space.window
        held, law = law, np.zeros((len(law), len(flow.space)))
        law[:, flow.space.locate(space.points)] = held
    raise RunError(
        f"by time {begin:g} the stopping condition is still not reached with probability "
        f"{law[0].sum():.3g}. Change it, or add a 'horizon'.",
        flow.measure.until_key,
    )


def product_rule(left: Floats, right: Floats) -> Floats:
    """Of values with their slopes."""
    product = left * right[0]
    product[1:] += left[0] * right[1:]
    return product


class ForwardFlow:
    """What flows beyond the enumerated part of an open range is lost."""

    def __init__(self, space: Space, measure: ChainMeasure, wrt: Symbols) -> None:
        self.space, self.measure, self.wrt = space, measure, wrt
        stops, visited = stopping_states(space, measure), visited_states(space, measure)
        is_going = visited & ~stops
        self.going, position = np.flatnonzero(is_going), np.cumsum(is_going) - 1
        self.edges = np.flatnonzero(is_going[space.source])
        self.source, targets = position[space.source[self.edges]], space.target[self.edges]
        self.stopping, self.onward = (targets >= 0) & stops[targets], (targets >= 0) & ~stops[targets]
        self.stopped_in, self.target = targets[self.stopping], position[targets[self.onward]]
        self.is_idle = np.diff(space.first)[self.going] == 0
        law, ended = initial_law(space, space.values, wrt), np.flatnonzero(visited & stops)
        self.start, self.ended = law[:, self.going], (ended, law[:, ended])
        self.at_once = product_rule(law[:, ended], self.final(ended, 0.0)).sum(1)

    def final(self, states: Ints, time: float) -> Floats:
        final, key = self.measure.final, self.measure.final_key
        return state_function(self.space, final, key, self.wrt, states, np.array([time]))[:, :, 0]

    def _sum(self, index: Ints, per_edge: Floats) -> Floats:
        return np.array([np.bincount(index, row, len(self.going)) for row in per_edge], dtype=float)

    def terms(self, time: float) -> tuple[Floats, Floats, Floats]:
        """The weights between states that go on, the diagonal, and what each state gains."""
        space, times, discrete = self.space, np.array([time]), self.space.chain.is_discrete
        weights = edge_weights(space, space.values, self.wrt, times)[:, self.edges, 0]
        key = self.measure.integral_key
        gain = state_function(space, self.measure.integral, key, self.wrt, self.going, times)[:, :, 0]
        paid = product_rule(weights[:, self.stopping], self.final(self.stopped_in, time + discrete))
        diagonal = np.zeros_like(gain) if discrete else -self._sum(self.source, weights)
        diagonal[0] += discrete & self.is_idle
        return weights[:, self.onward], diagonal, gain + self._sum(self.source[self.stopping], paid)

    def push(self, law: Floats, weights: Floats, diagonal: Floats, gain: Floats) -> tuple[Floats, Floats]:
        moved = self._sum(self.target, product_rule(law[:, self.source[self.onward]], weights))
        return moved + product_rule(law, diagonal), product_rule(law, gain).sum(1)

    @cached_property
    def matrices(self) -> tuple[list[sparse.csr_array], Floats]:
        weights, diagonal, gain = self.terms(0.0)
        places, shape = (self.source[self.onward], self.target), (len(self.going),) * 2
        pairs = zip(weights, diagonal, strict=True)
        return [sparse.csr_array((w, places), shape) + sparse.diags_array(d) for w, d in pairs], gain

    def until_stopped(self, law: Floats) -> Floats:
        """What paths with this law still gain."""
        return product_rule(self.occupation(law), self.matrices[1]).sum(1) if law.size else law.sum(1)

    def exits(self) -> tuple[Ints, Floats]:
        """Each way to stop, as the state in which it ends, and its probability."""
        if not len(self.going):
            return self.ended
        weights = edge_weights(self.space, self.space.values, self.wrt)[:, self.edges[self.stopping], 0]
        flows = product_rule(self.occupation(self.start)[:, self.source[self.stopping]], weights)
        return np.append(self.ended[0], self.stopped_in), np.hstack([self.ended[1], flows])

    def occupation(self, law: Floats) -> Floats:
        """The mean time in each state: y solves −y Q = law, and its slope −y′ Q = law′ + y Q′."""
        solve, slopes = self._solver, self.matrices[0][1:]
        time = solve(law[0], "T")
        return np.array([time, *(solve(own + time @ x, "T") for own, x in zip(law[1:], slopes, strict=True))])

    @cached_property
    def _solver(self) -> Callable[..., Floats]:
        """For a dtmc, Q = P − I."""
        system = self.space.chain.is_discrete * sparse.eye_array(len(self.going)) - self.matrices[0][0]
        with suppress(RuntimeError):
            solve = splu(sparse.csc_array(system)).solve
            if np.abs(solve(system.diagonal())).max() < 1e11:  # the expected jumps, and the condition number
                return solve
        raise RunError(
            "the stopping condition takes over 1e11 events to reach, so rounding would spoil the "
            "answer. Measure one cycle instead: stop also on a return to the start.",
            self.measure.until_key,
        )

    def advance(self, law: Floats, begin: float, end: float, is_timed: bool) -> tuple[Floats, Floats]:
        """The law at `end`, and what was gained since `begin`."""
        gained = np.zeros(len(law))
        if not law.size:
            return law, gained
        if not self.space.chain.is_discrete:
            return self._integrate(law, begin, end) if is_timed else self._exponentiate(law, end - begin)
        terms = self.terms(begin)
        for step in range(int(begin), int(end)):
            law, more = self.push(law, *(self.terms(float(step)) if is_timed else terms))
            gained += more
        return law, gained

    def _exponentiate(self, law: Floats, span: float) -> tuple[Floats, Floats]:
        """exp of [[A, A′], [0, A]] holds the slope of exp(A). A is Q with a further column for the gain."""
        matrices, gain = self.matrices
        size = len(self.going) + 1
        own, *slopes = [
            sparse.block_array([[matrix, column[:, None]], [None, np.zeros((1, 1))]]) * span
            for matrix, column in zip(matrices, gain, strict=True)
        ]
        start, ends = np.pad(law, ((0, 0), (0, 1))), np.zeros((len(law), size))
        for k, slope in enumerate(slopes, 1) if slopes else [(0, own * 0)]:
            block = sparse.block_array([[own, slope], [None, own]], format="csr")
            row = np.concatenate([start[0], start[k]])
            row = row @ linalg.expm(block.toarray()) if size <= _DENSE_STATES else expm_multiply(block.T, row)
            ends[k], ends[0] = row[size:], row[:size]
        return ends[:, :-1], ends[:, -1]

    def _integrate(self, law: Floats, begin: float, end: float) -> tuple[Floats, Floats]:
        exprs = [*(move.weight for move in self.space.chain.moves), self.measure.integral, self.measure.final]
        breaks = self.space.breaks(exprs, pieces=8)
        packed = np.column_stack([law, np.zeros(len(law))]).ravel()

        def slope(share: float, packed: Floats, low: float, high: float) -> Floats:
            # Time slows down at both ends of a piece, which tames a rate like 1 / sqrt(time).
            inside = min(max(share * share * (3 - 2 * share), 1e-200 + 1e-12 * bool(low)), 1 - 1e-12)
            terms = self.terms(low + (high - low) * inside)
            pushed = np.column_stack(self.push(packed.reshape(len(law), -1)[:, :-1], *terms))
            return pushed.ravel() * 6 * share * (1 - share) * (high - low)

        method = "LSODA" if packed.size <= _DENSE_STATES else "DOP853"
        for piece in pairwise([begin, *breaks[(breaks > begin) & (breaks < end)], end]):
            found = integrate.solve_ivp(
                slope, (0, 1), packed, method, [1], args=piece, rtol=1e-10, atol=1e-16, max_step=0.05
            )
            if not found.success:
                raise RunError(f"the forward equations failed after time {piece[0]:g}. Use lr.")
            packed = found.y[:, -1]
        unpacked = packed.reshape(len(law), -1)
        return unpacked[:, :-1], unpacked[:, -1]
