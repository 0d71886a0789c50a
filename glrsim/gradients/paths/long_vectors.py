"""The derivatives in all elements of a long vector of parameters, from one derivation.

With m[i] + t v[i] in place of each m[i], the derivative in t at 0 is that along the direction v. It is
derived and checked once, with v as further parameters. Each unit vector then gives one element's estimator.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.errors import NotApplicableError
from glrsim.gradients.paths.choice import METHODS, Choice, best_trial, choose
from glrsim.gradients.paths.decision import Decision
from glrsim.gradients.paths.pilot import pilot_rows
from glrsim.gradients.paths.steps import Pass
from glrsim.models.process.path import Stage, StagedPath, Track
from glrsim.numerics.moments import best_baseline
from glrsim.symbolic.elements import vector_name
from glrsim.symbolic.nodes import replaced, symbol
from glrsim.symbolic.sparse import MostlyZero

FEWEST_TOGETHER = 16  # fewer elements take seconds one by one, and each then gets the method that suits it
_NOT_TRIED = "it was not tried, as the vector is long and ipa serves"


class LongVectors:
    """Chooses how to estimate the derivatives in long vectors, once for each vector and point."""

    def __init__(self, path: StagedPath, method: str, pivots: Sequence[str], baseline: float | None) -> None:
        self.path, self.method, self.pivots = path, method, pivots
        self.baseline = None if method == "auto" else baseline
        self._found: dict[tuple[bytes, str], dict[str, Choice]] = {}

    def choice(self, values: Floats, name: str, wrt: Sequence[str]) -> Choice | None:
        """None where the element is to be derived alone. Raises as `best_trial` does."""
        if (key := (values.tobytes(), vector_name(name))) not in self._found:
            names = [each for each in wrt if vector_name(each) == key[1]]
            is_long = len(names) >= FEWEST_TOGETHER
            self._found[key] = (
                _together(self.path, values, names, self._choose, self.baseline) if is_long else {}
            )
        return self._found[key].get(name)

    def shown(self, decisions: Sequence[Decision]) -> list[Decision]:
        """For notes and `explain`: of a long vector only the first element, which speaks for the others."""
        counts = {next(iter(each)): len(each) for each in self._found.values() if each}
        others = {name for each in self._found.values() for name in each} - counts.keys()
        return [
            replace(each, parameter=f"{each.parameter} and {counts[each.parameter] - 1:,} more alike")
            if each.parameter in counts
            else each
            for each in decisions
            if each.parameter not in others
        ]

    def _choose(self, path: StagedPath, values: Floats, along: sp.Symbol) -> Choice:
        if self.method != "auto":
            return Choice([best_trial(path, values, along, self.method, self.pivots, self.baseline)])
        with suppress(NotApplicableError):  # `choose` finds the same objection, and keeps it
            if (trial := best_trial(path, values, along, "ipa")).is_sound:
                return Choice([trial], dict.fromkeys(METHODS[1:], _NOT_TRIED))
        return choose(path, values, along)


def _together(
    path: StagedPath,
    values: Floats,
    names: Sequence[str],
    choose_for: Callable[[StagedPath, Floats, sp.Symbol], Choice],
    baseline: float | None,
) -> dict[str, Choice]:
    """What is chosen along one direction, with its best trial restated for each element."""
    along, direction = symbol(vector_name(names[0])), [symbol(f"v[{name}]") for name in names]
    change = {symbol(name): symbol(name) + along * v for name, v in zip(names, direction, strict=True)}
    stages = tuple(_substituted(stage, change) for stage in path.stages)
    wider = replace(path, parameters=(*path.parameters, along, *direction), stages=stages)
    # In no special direction nothing cancels, and the variance is about the sum of the elements'.
    generic = np.random.default_rng(0).normal(size=len(names)) / np.sqrt(len(names))
    choice = choose_for(wider, np.concatenate([values, [0], generic]), along)
    if not choice.trials:
        return dict.fromkeys(names, choice)
    best, *others = choice.trials
    tracks = _by_element(best.derivation.track, along, direction)
    rows = pilot_rows(path, [Pass(values, tuple(tracks))]).reshape(len(names), 2, -1)
    found = {}
    for name, track, (value, control) in zip(names, tracks, rows, strict=True):
        own = best_baseline(value, control) if baseline is None else baseline
        derivation = replace(best.derivation, track=track, wrt=symbol(name))
        trial = replace(best, path=path, derivation=derivation, baseline=own)
        found[name] = replace(choice, trials=[trial, *others])
    return found


def _substituted(stage: Stage, change: dict[sp.Symbol, sp.Expr]) -> Stage:
    return replace(
        stage,
        inputs=tuple(each.substituted(change) for each in stage.inputs),
        counts=tuple((each.substituted(change), count) for each, count in stage.counts),
        moves=tuple(replaced(sp.Tuple(*stage.moves), change)),
        reward=replaced(stage.reward, change),
    )


def _by_element(track: Track, along: sp.Symbol, direction: Sequence[sp.Symbol]) -> list[Track]:
    """Memory starts at 0, so an element keeps only that which its own motion reaches."""
    rows, moves = (replaced(sp.Tuple(*part), {along: sp.S.Zero}) for part in (track.rows, track.updates))
    sparse = MostlyZero(
        [track.pending, *(x for own in (*rows, *moves) for x in own)], [*direction, *track.memory]
    )
    tracks = []
    for v in direction:
        values, position = {v: sp.S.One}, v.name[len(f"v[{along}") : -1]
        while True:
            updates = [sparse.at(own, values) for own in moves]
            reached = [k for k in range(len(track.memory)) if any(own[k] != 0 for own in updates)]
            if not (new := [track.memory[k] for k in reached if track.memory[k] not in values]):
                break
            values |= {each: symbol(each.name + position) for each in new}
        kept = [k for k, each in enumerate(track.memory) if each in values]
        tracks.append(
            replace(
                track,
                rows=tuple(sparse.at(own, values) for own in rows),
                pending=sparse.at([track.pending], values)[0],
                memory=tuple(values[track.memory[k]] for k in kept),
                updates=tuple(tuple(own[k] for k in kept) for own in updates),
            )
        )
    return tracks
