"""Samples of the measure of a path, for a model in the expression language.

The measure is carried along the path like any other value. Whatever estimator serves its mean then leaves,
at the path's end, the measure's slope, a score, and the two sides of a jump, and these serve its whole law.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.errors import InputError, NotApplicableError, listing, suggest
from glrsim.gradients.laws.tally import Outcomes
from glrsim.gradients.measurable import Measurable, OutcomeSource
from glrsim.gradients.options import DEFAULT_SAMPLES
from glrsim.gradients.paths.choice import best_trial, choose
from glrsim.gradients.paths.cliffs import find_cliffs, with_cliffs
from glrsim.gradients.paths.measures import Measures
from glrsim.gradients.paths.pilot import Trial
from glrsim.gradients.paths.steps import Pass
from glrsim.gradients.paths.walk import walk
from glrsim.gradients.rules.phantoms import Phantoms, ready_for_pivots
from glrsim.gradients.rules.step_rule import NoDerivativeError
from glrsim.gradients.sample_size import rounded_up
from glrsim.models.process.path import Stage, StagedPath, Track
from glrsim.models.process.printing import describe_model
from glrsim.numerics.averaging import Chunk
from glrsim.numerics.differences import ONE_SIDED
from glrsim.symbolic.nodes import symbol

_CARRIED = symbol("[the measure]")
_DEFAULT_STEPS, _FEWEST_DEFAULT = 1 << 27, 1 << 12  # some seconds
_PHASES = 64  # paths that share a length, where the steady state has a cycle


class PathMeasurable(Measurable):
    """With `any_method`, an estimator's name only tells whether it is fd."""

    def __init__(self, measures: Measures, name: str | None, any_method: bool = False) -> None:
        self.measures, self.name, self.any_method = measures, name, any_method
        self.parameters = measures.model.parameters

    def source(self, values: Floats, wrt: Sequence[str], settings: Any) -> OutcomeSource:
        checked = self.measures.checked(self.name, values)
        if checked.window and checked.is_long:
            from glrsim.gradients.paths.rare_branches import require_no_rare_regime  # imports Numba

            require_no_rare_regime(checked, values, _FEWEST_DEFAULT)
        if not wrt:
            return _WalkedSource(_carrying(checked), checked, values, {})
        method, pivot = (
            ("auto", None) if self.any_method else (settings.name, getattr(settings, "pivot", None))
        )
        if pivot not in (None, "mix", *(names := [each.name for each in self.measures.model.inputs])):
            raise InputError(f"'{pivot}' is not an input. {suggest(pivot, names)}", ("pivot",))
        plain = self.measures.plain_path(self.name, first_apart=method != "glr")
        plain = replace(plain, mean_steps=checked.mean_steps, window=checked.window)
        path = ready_for_pivots(_carrying(with_cliffs(plain, find_cliffs(plain, values))))
        trials = {name: _trial(path, values, name, method, pivot) for name in wrt}
        return _WalkedSource(path, checked, values, {name: x for name, x in trials.items() if x})

    def beside(self, values: Floats, centre: OutcomeSource) -> OutcomeSource:
        """A steady draw keeps the centre's length, so that the two share their last numbers."""
        assert isinstance(centre, _WalkedSource)
        checked, window = self.measures.checked(self.name, values), centre.window
        if checked.window and window and checked.window.warm_up > 2 * window.warm_up:
            raise InputError("the system settles far more slowly, so these paths are too short for it.")
        checked = replace(checked, window=window)
        return _WalkedSource(_carrying(checked), checked, values, {})

    def describe(self, latex: bool) -> list[str]:
        asked = (f"The law of {self.measures.describe(name, latex)}." for name in self.measures.by_name)
        return [*describe_model(self.measures.model, latex), "", *asked]


def _trial(path: StagedPath, values: Floats, name: str, method: str, pivot: str | None) -> Trial | None:
    """None where auto finds no unbiased estimator."""
    try:
        if method == "auto":
            return next(iter(choose(path, values, symbol(name)).trials), None)
        return best_trial(path, values, symbol(name), method, [pivot] if pivot and pivot != "mix" else [])
    except NoDerivativeError as error:
        raise NotApplicableError(f"{error.message}. {ONE_SIDED}") from None
    except NotApplicableError as error:
        raise NotApplicableError(f"{method} does not apply: {error.message}. Use auto.") from None


def _carrying(path: StagedPath) -> StagedPath:
    """With the measure as a carried value, which a further stage pays. A steady one is the last step's."""
    stages, still = [], (sp.S.Zero,) * len(path.carried)
    if not path.carried:
        stages.append(Stage((), (), (sp.S.Zero,), sp.S.Zero, sp.S.Zero))
    for stage in path.stages:
        if path.window and stage.repeats > 1:
            stage = replace(stage, reward=sp.S.Zero, repeats=max(path.window.warm_up, 2))
        total = _CARRIED + stage.while_alive(stage.weight * stage.reward) if stages else sp.S.Zero
        stages.append(
            replace(stage, moves=(*(stage.moves or still), total), reward=sp.S.Zero, weight=sp.S.Zero)
        )
    stages.append(Stage((), (), (), _CARRIED, sp.S.One))
    carried, lasting = (*path.carried, _CARRIED), (*path.lasting, _CARRIED)
    return replace(path, carried=carried, stages=tuple(stages), lasting=lasting, window=None)


class _WalkedSource(OutcomeSource):
    def __init__(self, path: StagedPath, plain: StagedPath, values: Floats, trials: dict[str, Trial]) -> None:
        self.path, self.window, self.wrt = path, plain.window, tuple(trials)
        tracks = [_endings(path, trial) for trial in trials.values()]
        self.passes = [Pass(values, (_at_the_end(path, (_CARRIED,)), *tracks))]
        self.default_samples = int(
            np.clip(rounded_up(_DEFAULT_STEPS / path.steps), _FEWEST_DEFAULT, DEFAULT_SAMPLES)
        )
        integrand = walk(path, self.passes)
        self.dimensions, self.chunk = integrand.dimensions, integrand.chunk
        if self.window:  # the first steps, where Sobol points would go, are the ones that are forgotten
            self.dimensions = 0
            self.chunk = (
                max(self.default_samples // _PHASES // 32, 256) if self.window.is_tapered else self.chunk
            )
        ways = listing(f"{trial.method} in {name}" for name, trial in trials.items())
        notes = [f"each sample is a path's step number {path.steps - 2:,}, by when its start is forgotten."]
        self.notes = notes * bool(self.window) + [f"the derivatives of sorted samples take {ways}."] * bool(
            ways
        )

    def draw(self, chunk: Chunk) -> Outcomes:
        path = self.path
        if self.window and self.window.is_tapered:  # a cycle that keeps its phase must be met in every phase
            more = int(chunk.generator.integers(self.window.warm_up))
            longer = (replace(x, repeats=x.repeats + more) if x.repeats > 1 else x for x in path.stages)
            path = replace(path, stages=tuple(longer))
        values, *rest = np.asarray(walk(path, self.passes).values(chunk))
        slopes, scores, flows, above, below = np.reshape(rest, (-1, 5, chunk.size)).swapaxes(0, 1)
        parts = [Outcomes.of_paths(values, scores, slopes)]
        for index in np.flatnonzero(flows.any(1)):
            forked = (flows[index] != 0) & (above[index] != below[index])
            rows = np.zeros((1 + 2 * len(self.wrt), forked.sum()))
            rows[1 + index] = flows[index, forked]
            parts += [Outcomes(above[index, forked], rows), Outcomes(below[index, forked], -rows)]
        return Outcomes.joined(parts)


def _at_the_end(path: StagedPath, rows: tuple[sp.Expr, ...]) -> Track:
    return Track((*[(sp.S.Zero,) * len(rows)] * (len(path.stages) - 1), rows))


def _endings(path: StagedPath, trial: Trial) -> Track:
    """The measure's slope, the score, and the flow between two phantom measures with both of those."""
    track, wrt = trial.derivation.track, trial.derivation.wrt
    phantoms = Phantoms(path, wrt)
    wanted = (symbol(f"d[{_CARRIED},{wrt}]"), symbol(f"score[{wrt}]"), phantoms.weight)
    wanted += tuple(side[_CARRIED] for side in phantoms.sides)
    rows = tuple(each if each in track.memory else sp.S.Zero for each in wanted)
    assert track.rows[-1][0].free_symbols <= {_CARRIED, *rows}
    return replace(track, rows=_at_the_end(path, rows).rows)
