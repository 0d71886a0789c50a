"""A small run with a fixed seed, which checks a derivation and measures its variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.derive.paths.derivation import Derivation
from glrsim.derive.paths.track import Track, mean_track
from glrsim.derive.weights import Integration, Weights
from glrsim.errors import NotApplicableError
from glrsim.estimator.paths.walk import Pass, walk
from glrsim.model.expressions import symbol
from glrsim.model.nodes import Total, nodes_of
from glrsim.model.path import StagedPath
from glrsim.model.process import Observation
from glrsim.model.switches import Select
from glrsim.sampling.averaging import chunks
from glrsim.sampling.integrability import check_weights
from glrsim.sampling.moments import Moments, best_baseline
from glrsim.streams import Stream

_SAMPLES = 1 << 13
_FEWEST_SAMPLES = 1 << 9
_DRAWS = 1 << 19
_OPERATIONS_PER_DRAW = 8


def pilot_rows(path: StagedPath, passes: Sequence[Pass], common: bool = True) -> Floats:
    """The same numbers whatever the run's seed, so that a config always gets the same estimator."""
    integrand = walk(path, passes, common)
    size = min(_SAMPLES, max(_FEWEST_SAMPLES, _DRAWS // path.steps))
    return np.hstack(
        [np.asarray(integrand.values(chunk)) for chunk in chunks(0, size, False, Stream(0, ("pilot",)))]
    )


@dataclass(frozen=True)
class Trial:
    """A derivation that passed its checks."""

    path: StagedPath
    method: str
    derivation: Derivation
    baseline: float
    moments: Moments

    @cached_property
    def track(self) -> Track:
        own = self.derivation.track
        rows = tuple(
            (value - self.baseline * control if self.baseline else value,) for value, control in own.rows
        )
        return Track(rows, own.memory, own.updates)

    @cached_property
    def work(self) -> float:
        """Variance × counted operations."""
        operations, updates = 0, (*self.track.updates, *[()] * len(self.path.stages))
        for stage, mean, rows, new in zip(
            self.path.stages, mean_track(self.path).rows, self.track.rows, updates, strict=False
        ):
            parts = {x for x in sp.preorder_traversal(sp.Tuple(*mean, *rows, *new, *stage.moves)) if x.args}
            operations += stage.repeats * (len(parts) + _OPERATIONS_PER_DRAW * len(stage.inputs))
        return float(self.moments.variance[0]) * operations

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better. A variance that rests on a few samples, or on none, says little."""
        if self.moments.dominated[0]:
            return 1, -float(self.moments.contributors[0])
        return (0, self.work) if self.moments.m2[0] > 0 or self.moments.mean[0] else (2, 0.0)


def try_out(
    path: StagedPath, values: Floats, method: str, derivation: Derivation, baseline: float | None
) -> Trial:
    """Raises NotApplicableError with a clause that says why not. A baseline of None is estimated."""
    signs = [(index, sign) for index, probe in derivation.probes for sign in probe.signs]
    steps = range(len(path.stages))
    probing = Track(
        tuple(tuple(Select(s, 1, 0) if i == step else sp.S.Zero for i, s in signs) for step in steps)
    )
    value, control, *seen = pilot_rows(path, [Pass(values, (derivation.track, probing))])
    fired = iter([bool(np.any(row > 0)) for row in seen])
    for _, probe in derivation.probes:
        if all([next(fired) for _ in probe.signs]):  # noqa: C419  (every sign must be consumed)
            raise probe.error(probe.objection)
    if derivation.integrations:
        _check_integrations(path, values, derivation.integrations)
    if not np.isfinite(value).all():
        raise NotApplicableError("its value is infinite or undefined for some draws")
    baseline = best_baseline(value, control) if baseline is None else baseline
    return Trial(
        path,
        method,
        derivation,
        baseline,
        Moments.of((value - baseline * control if baseline else value)[None]),
    )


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
