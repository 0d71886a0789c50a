"""A chain with one measure: the checks, spaces and simulators that every question about it needs."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.vectors import elements
from glrsim.errors import InputError, Key, NotApplicableError, suggest
from glrsim.estimator.chain.exact import exact_values, require_solvable
from glrsim.estimator.chain.long_runs import LongRuns, plan_long_runs
from glrsim.estimator.chain.simulation import ChainSimulator, window_for
from glrsim.estimator.chain.stationary import SteadyState, steady_state
from glrsim.estimator.curves.source import NoExactLawError
from glrsim.model.chain import regularity
from glrsim.model.chain.clocks import clock_table
from glrsim.model.chain.definition import TIME, Chain, ChainMeasure
from glrsim.model.chain.recurrence import as_markov
from glrsim.model.chain.space import Space
from glrsim.model.chain.tables import Symbols, edge_weights, initial_law
from glrsim.model.expressions import symbol

_EVENTS_PER_SOLVE = 1e3  # the work of one linear solve, for each edge
_QUICK_WORK = 1e8  # edges times expected events
_MOST_RUN_EVENTS = 1 << 25  # beyond the longest pilot run, and a trace that memory holds
_USE_FD = "Use fd with a 'step' that suits it, or leave it out of 'wrt'."


class MeasuredChain:
    """Raises InputError if the model is invalid, or its paths never end.

    With `in_pieces`, a derivative holds on one side of any jump of the measure that only parameters decide.
    """

    def __init__(self, chain: Chain, measure: ChainMeasure, max_events: int, in_pieces: bool = False) -> None:
        self.chain, self.measure, self.max_events = chain, measure, max_events
        self._judged = regularity.within_pieces(chain, measure) if in_pieces else measure
        self.markov = as_markov(chain, measure.is_steady)
        self.space = self.checked(chain.values)
        self._runs: dict[tuple[float, ...], LongRuns] = {}

    def checked(self, values: Floats) -> Space:
        """Only a steady state needs no 'initial'."""
        if not self.measure.is_steady or self.chain.initial is not None:
            return self.simulator(values).space
        space = Space(self.chain, values)
        edge_weights(space, values)
        clock_table(space, values)
        return space

    def symbols(self, names: Sequence[str], key: Key) -> Symbols:
        """Of these parameters, with each vector spelled out."""
        known = self.chain.parameters
        for name in (found := list(dict.fromkeys(elements(names, known)))):
            if name not in known:
                raise InputError(f"the model has no parameter '{name}'. {suggest(name, known)}", key)
        return tuple(map(symbol, found))

    def smooth_parameters(self, chain: Chain) -> Symbols:
        """The default `wrt`, which leaves out such parameters as a capacity or a number of servers."""
        space, kept = Space(chain, chain.values, window=window_for(self.measure)), []
        for parameter in chain.parameter_symbols:
            with suppress(NotApplicableError):
                regularity.refuse_jumps(chain, self.measure, (parameter,), "")
                regularity.refuse_kinks(space, self.measure, (parameter,), "")
                kept.append(parameter)
        return tuple(kept)

    def smooth_space(self, chain: Chain, values: Floats, wrt: Symbols) -> Space:
        """Raises NotApplicableError unless the paths' law and the measure are smooth in `wrt`."""
        regularity.refuse_jumps(chain, self._judged, wrt, _USE_FD)
        space = Space(chain, values, wrt, window_for(self.measure))
        regularity.refuse_kinks(space, self._judged, wrt, _USE_FD)
        edge_weights(space, values, wrt, space.probe_times())
        if not self.measure.is_steady:
            initial_law(space, values, wrt)
        return space

    def simulator(
        self, values: Floats, wrt: Symbols = (), sampled: Floats | None = None, tilted: Symbols = ()
    ) -> ChainSimulator:
        """With scores in `wrt`. `sampled` differs from `values` in the `tilted` parameters."""
        space = Space(self.chain, values, (*wrt, *tilted), window_for(self.measure))
        most = max(self.max_events, _MOST_RUN_EVENTS) if self.measure.is_steady else self.max_events
        simulator = ChainSimulator(space, self.measure, most, wrt, sampled=sampled)
        if not space.varied:
            regularity.require_stopping(space, self.measure)
        simulator.initial()
        return simulator

    @cached_property
    def runs(self) -> LongRuns:
        return plan_long_runs(self.simulator(self.chain.values))

    def runs_near(self, values: Floats) -> LongRuns:
        """Planned at rounded values, so that nearby ones share a pilot and their random numbers."""
        rounded = tuple(x if x.is_integer() else float(f"{x:.2g}") for x in values.tolist())
        if rounded not in self._runs:
            try:
                self._runs[rounded] = plan_long_runs(self.simulator(np.array(rounded)))
            except InputError:
                return plan_long_runs(self.simulator(values))
        return self._runs[rounded]

    def steady_state(self, values: Floats, wrt: Symbols) -> SteadyState:
        """Raises NoExactLawError where it must be simulated."""
        if self.markov is None:
            raise NoExactLawError(
                "a clock remembers how long it has run, so the states alone are no Markov chain"
            )
        return steady_state(self.smooth_space(self.markov, values, wrt), self.measure, wrt)

    def solvable_space(self, values: Floats, wrt: Symbols) -> Space:
        """For a measure that is not steady. Raises NotApplicableError."""
        space = self.smooth_space(self.chain, values, wrt)
        require_solvable(space)
        regularity.require_stopping(space, self.measure)
        return space

    def exact_mean(self, values: Floats, wrt: Symbols) -> Floats:
        """And then its derivatives."""
        if self.measure.is_steady:
            return self.steady_state(values, wrt).mean
        return exact_values(self.solvable_space(values, wrt), self.measure, wrt)

    @property
    def is_small(self) -> bool:
        """Whether Kolmogorov's equations are surely quicker than simulating."""
        if self.chain.clocks or self.chain.is_timed or not self.space.is_finite:
            return False
        return is_quick(self.space, self.measure.horizon) and not (
            self.measure.integral + self.measure.final
        ).has(TIME)


def is_quick(space: Space, span: float) -> bool:
    """Whether a Markov chain's law is soon carried over this time, or to its stop if that is infinite."""
    fastest = 1.0 if space.chain.is_discrete else edge_weights(space, space.values).max(initial=0)
    return len(space.source) * (span * fastest if np.isfinite(span) else _EVENTS_PER_SOLVE) <= _QUICK_WORK
