"""A small run with a fixed seed, which checks a derivation and measures its variance."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.conditioning.weights import Integration, Weights, check_weights
from glrsim.distributions.inputs import standardised
from glrsim.errors import NotApplicableError, RunError
from glrsim.gradients.paths.importance import reweighted
from glrsim.gradients.paths.steps import Pass
from glrsim.gradients.paths.walk import visits, walk
from glrsim.gradients.rules.derivation import Derivation
from glrsim.models.process.observation import Observation
from glrsim.models.process.path import ALIVE, Stage, StagedPath, Track, mean_track
from glrsim.models.process.program import Total
from glrsim.numerics.averaging import Chunk, Integrand
from glrsim.numerics.moments import Moments, best_baseline
from glrsim.streams import Stream
from glrsim.symbolic.nodes import nodes_of, symbol
from glrsim.symbolic.switches import Select

if TYPE_CHECKING:
    from glrsim.gradients.paths.long_walk import LongWalker

PILOT_PATHS = 1 << 13
_STRETCHED_SAMPLES = 1 << 15
_FEWEST_SAMPLES = 1 << 9
_DRAWS = 1 << 19
_MOST_LONG_DRAWS, _FEWEST_LONG_SAMPLES = 1 << 21, 32  # for long paths, which may have millions of steps
_SHORTENED = 256  # the steps of a long path on which its single steps are looked at
_OPERATIONS_PER_DRAW = 8
# A derivative's spread over the output's. Beyond this a difference with a step of 0.1% has less variance.
_WILDEST = 1e3


class ChaosError(NotApplicableError):
    """Nearby paths part so fast that a derivative along one of them says nothing of the mean."""


def pilot_rows(
    path: StagedPath, passes: Sequence[Pass], common: bool = True, most: int = PILOT_PATHS
) -> Floats:
    return np.asarray(walk(path, passes, common, is_pilot=True).values(_chunk(path, most)))


def pilot_values(path: StagedPath, integrand: Integrand, most: int = _STRETCHED_SAMPLES) -> Floats:
    """By default as many as a stretched run needs, of which only a share goes in any one direction."""
    return np.asarray(integrand.values(_chunk(path, most)))


def pilot_visits(
    path: StagedPath, values: Floats, exprs: Sequence[Sequence[sp.Expr]], where_undefined: bool = False
) -> list[Floats]:
    """For each stage, its expressions at some steps of a stretched run, where they are all finite.

    The steps of a long path are single ones, from states that are spread over its whole length.
    """
    states, width = None, max(map(len, exprs))
    if path.is_long and path.carried:
        from glrsim.gradients.paths.long_walk import LongWalker  # imports Numba, which is slow

        walker = LongWalker(path, Pass(values, (mean_track(path),), is_one_off=not path.window))
        states = long_states(walker, _chunk(path).generator, PILOT_PATHS)
    path = path.shortened(1) if path.is_long else path
    rows = (
        (
            *own,
            *[sp.S.Zero] * (width - len(own)),
            standardised(_result(path, stage), stage.inputs) if where_undefined else sp.S.Zero,
        )
        for own, stage in zip(exprs, path.stages, strict=True)
    )
    run = Pass(values, (Track(tuple(rows)),))
    try:
        found = visits(path, run, _chunk(path), PILOT_PATHS, states)
    except RunError:  # a payoff function that rejects values so far out
        found = visits(path, run, _chunk(path), PILOT_PATHS, states, stretched=False)
    kept = (np.isfinite(rows[:-1]).all(0) & (np.isnan(rows[-1]) == where_undefined) for rows in found)
    return [rows[: len(own), columns] for rows, own, columns in zip(found, exprs, kept, strict=True)]


def _result(path: StagedPath, stage: Stage) -> sp.Expr:
    """Undefined if the step's reward is, or a value that it hands to a further step."""
    goes_on = dict(zip(path.carried, stage.moves, strict=False)).get(ALIVE, sp.S.One)
    return stage.while_alive(stage.reward + Select(goes_on, sp.Add(*stage.moves), 0))


def long_states(walker: "LongWalker", generator: np.random.Generator, size: int) -> Floats:
    """The memory before so many steps, which are drawn evenly from all that a long path's loop takes."""
    from glrsim.distributions.keyed import KeyedDraws, path_keys

    states, counts = zip(
        *walker.states(KeyedDraws(path_keys(generator, _chunk(walker.path).size))), strict=True
    )
    weights = np.repeat(counts, [each.shape[1] for each in states])
    return np.hstack(states)[:, generator.choice(len(weights), size, p=weights / weights.sum())]


def beginning(path: StagedPath) -> StagedPath:
    """The path itself, if it has a fixed horizon."""
    return path.shortened(_SHORTENED) if path.is_long else path


def _chunk(path: StagedPath, most: int = PILOT_PATHS) -> Chunk:
    """The same numbers whatever the run's seed, so that a config always gets the same estimator."""
    size = max(_FEWEST_SAMPLES, _DRAWS // path.steps)
    if path.is_long:
        size = min(size, max(_FEWEST_LONG_SAMPLES, _MOST_LONG_DRAWS // path.steps))
    return Chunk(0, min(size, most), Stream(0, ("pilot",)).generator())


@dataclass(frozen=True)
class Trial:
    """A derivation that passed its checks."""

    path: StagedPath
    method: str
    derivation: Derivation
    baseline: float
    moments: Moments
    is_blind: bool = False  # it varies only in the tails, where `moments` were then found

    @cached_property
    def track(self) -> Track:
        own = self.derivation.track
        rows = tuple(
            (value - self.baseline * control if self.baseline else value,) for value, control in own.rows
        )
        return replace(own, rows=rows)

    @cached_property
    def work(self) -> float:
        """Variance × counted operations."""
        operations, updates = 0, (*self.track.updates, *[()] * len(self.path.stages))
        for stage, mean, rows, new in zip(
            self.path.stages, mean_track(self.path).rows, self.track.rows, updates, strict=False
        ):
            parts = [x for x in nodes_of(sp.Tuple(*mean, *rows, *new, *stage.moves), sp.Basic) if x.args]
            operations += stage.repeats * (len(parts) + _OPERATIONS_PER_DRAW * len(stage.inputs))
        return float(self.moments.variance[0]) * operations

    @property
    def is_sound(self) -> bool:
        """Whether the pilot's variance can be believed."""
        return self.rank[0] == 0

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better. A variance that rests on a few samples, or on none, says little."""
        if self.is_blind:
            return 2, self.work
        if self.moments.dominated[0]:
            return 1, -float(self.moments.contributors[0])
        return (0, self.work) if self.moments.m2[0] > 0 or self.moments.mean[0] else (3, 0.0)


def try_out(
    path: StagedPath, values: Floats, method: str, derivation: Derivation, baseline: float | None
) -> Trial:
    """Raises NotApplicableError with a clause that says why not. A baseline of None is estimated."""
    signs = [(index, sign) for index, probe in derivation.probes for sign in probe.signs]
    steps = range(len(path.stages))
    probing = Track(
        tuple(tuple(Select(s, 1, 0) if i == step else sp.S.Zero for i, s in signs) for step in steps)
    )
    value, control, *seen = pilot_rows(path, [Pass(values, (derivation.track, probing), is_one_off=True)])
    fired = iter([bool(np.any(row > 0)) for row in seen])
    for _, probe in derivation.probes:
        if all([next(fired) for _ in probe.signs]):  # noqa: C419  (every sign must be consumed)
            raise probe.error(probe.objection)
    if derivation.integrations:
        _check_integrations(beginning(path), values, derivation.integrations)
    if derivation.has_tangents and _is_chaotic(path, values, derivation, value):
        raise ChaosError("nearby paths part exponentially fast, so a derivative along them is all noise")
    if not np.isfinite(value).all():
        raise NotApplicableError("its value is infinite or undefined for some draws")
    baseline = best_baseline(value, control) if baseline is None else baseline
    trial = Trial(
        path,
        method,
        derivation,
        baseline,
        Moments.of((value - baseline * control if baseline else value)[None]),
    )
    return _looked_further(trial, values) if trial.moments.is_constant[0] else trial


def _looked_further(trial: Trial, values: Floats) -> Trial:
    """A variance of 0 may only mean that no sample reached a branch, so the tails get a say."""
    path = beginning(trial.path)
    if set(nodes_of(sp.Tuple(*(row[0] for row in trial.track.rows)), sp.Symbol)) - set(path.parameters):
        with suppress(RunError):
            rows = pilot_values(path, walk(path, [Pass(values, (trial.track,))], stretched=True))
            if not np.isfinite(found := reweighted(rows, trial.moments.mean)).all():
                return trial
            if not (moments := Moments.of(found)).is_constant[0]:
                return replace(trial, moments=moments, is_blind=True)
    return trial


def _is_chaotic(path: StagedPath, values: Floats, derivation: Derivation, slopes: Floats) -> bool:
    """Whether the derivative outgrows the output, by far more than the number of steps explains."""
    scale = abs(values[path.parameters.index(derivation.wrt)]) or 1.0

    def wildness(slopes: Floats, outputs: Floats) -> float:
        with np.errstate(all="ignore"):
            spread = np.nan_to_num(slopes.std(), nan=np.inf)
            return float(scale * spread / outputs.std()) if outputs.std() > 0 else 0.0

    if path.steps <= len(path.stages):
        return False
    (outputs,) = pilot_rows(path, [Pass(values, (mean_track(path),))])
    if (whole := wildness(slopes, outputs)) <= _WILDEST:
        return False
    short = path.shortened(1)
    early, _, outputs = pilot_rows(short, [Pass(values, (derivation.track, mean_track(short)))])
    return whole > _WILDEST * path.steps * wildness(early, outputs)


def _check_integrations(path: StagedPath, values: Floats, integrations: Sequence[Integration]) -> None:
    """By quadrature along each pivot, at carried values and compound totals that the pilot meets."""
    exprs = sp.Tuple(*(x for each in integrations for x in (each.slope, each.transport, each.edges)))
    known = [*(each for each in path.carried if exprs.has(each)), *nodes_of(exprs, Total)]
    names = {each: symbol(f"[known {index}]") for index, each in enumerate(known)}
    context = np.zeros((0, 1))
    drawn = {*path.parameters, *path.carried, *(each.standard for each in path.stages[-1].inputs)}
    if not sp.Tuple(*known).free_symbols <= drawn:
        raise NotApplicableError("its weight holds a compound input, and cannot be checked")
    if known:
        rows = (*[(sp.S.Zero,) * len(known)] * (len(path.stages) - 1), tuple(known))
        context = pilot_rows(path, [Pass(values, (Track(rows),))])
    renamed = tuple(
        Integration(each.pivot, *(x.xreplace(names) for x in (each.slope, each.transport, each.edges)))
        for each in integrations
    )
    observation = Observation(sp.S.Zero, path.singles, path.parameters, tuple(names.values()))
    try:
        check_weights(Weights((), renamed), observation, values, context)
    except NotApplicableError as error:
        if "slope" in error.message:
            raise NotApplicableError(f"the Jacobian is singular for some draws: {error.message}") from None
        raise
