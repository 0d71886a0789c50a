"""Weighs the branches that a run of long paths takes too rarely to know what they add.

Such paths cannot be sampled by importance as a whole, but one step can. A step with stretched draws, from the
states that the paths pass through, gives each branch's probability. What a path that takes it goes on to earn
gives its effect. Where it takes many steps to get there, the states' tail is extended as an exponential one.
"""

import operator
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats
from glrsim.distributions.inputs import standardised, user_name
from glrsim.distributions.keyed import KeyedDraws, path_keys
from glrsim.errors import NotApplicableError, RunError
from glrsim.gradients.paths.excursions import gains
from glrsim.gradients.paths.importance import Stretch, Tails
from glrsim.gradients.paths.long_walk import Bundle, LongWalker
from glrsim.gradients.paths.pilot import long_states, pilot_rows, pilot_values
from glrsim.gradients.paths.steps import Pass
from glrsim.gradients.paths.walk import walk
from glrsim.models.process.path import StagedPath, mean_track
from glrsim.models.process.program import Payoff, Total
from glrsim.streams import Stream
from glrsim.symbolic.enclosures import Enclosure, enclosures
from glrsim.symbolic.nodes import nodes_of, symbols_in
from glrsim.symbolic.printing import show
from glrsim.symbolic.special import NormalCdf, Sigmoid, Softplus
from glrsim.symbolic.switches import Cliff, Floor, Switch

FEWEST_VISITS = 10  # to a branch, for the standard error to show its share
_STATES, _PAIRS = 1 << 15, 1 << 9
_LEAST_CHANCE = 1e-15
_SEEN_IN_WARM_UP = 1e-4  # a branch that is taken more often than this has had its say in the warm-up
_TAIL = 0.02  # of the states, from which their tail is extended
_SMOOTH_STEPS = (sp.exp, sp.tanh, sp.erf, NormalCdf, Sigmoid, Softplus)  # they turn where the argument is 0
_DOUBT = 3  # standard errors, below which a gain is noise
_LONGEST_STAY = 1e9  # steps, taken for a regime that is not seen to end


@dataclass(frozen=True)
class RareBranch:
    name: str
    chance: float  # that a step enters it
    shifts: Floats  # what the run lacks of each of the walker's sums
    is_regime: bool  # whether a steady path stays for longer than its window


def require_no_rare_branch(
    own: Pass, judged: Mapping[int, tuple[str, float]], paths: int, generator: np.random.Generator
) -> None:
    """Raises NotApplicableError. `judged` gives some of the pass's sums a name, and a shift to allow."""
    if not (own.path and own.path.is_long) or own.path.is_lifted:
        return
    with np.errstate(all="ignore"), suppress(RunError):  # a law or a payoff function that rejects such values
        _require_no_rare_start(own, own.path, next(iter(judged.values()))[0], paths)
        for branch in _rare_branches(LongWalker(own.path, own), paths, generator):
            for row, (name, most) in judged.items():
                if abs(branch.shifts[row]) > most:
                    raise NotApplicableError(_refusal(branch, name, own.path))


def require_no_rare_regime(path: StagedPath, values: Floats, paths: int) -> None:
    """For a steady law, on which a rare branch weighs only if paths stay in it."""
    own, generator = Pass(values, (mean_track(path),), path), Stream(0, ("pilot",)).generator()
    with np.errstate(all="ignore"), suppress(RunError):
        for branch in _rare_branches(LongWalker(path, own), paths, generator):
            if branch.is_regime and abs(branch.shifts[0]) > pilot_rows(path, [own]).std() / paths**0.5:
                raise NotApplicableError(_refusal(branch, "the law", path))


def _require_no_rare_start(own: Pass, path: StagedPath, name: str, paths: int) -> None:
    """What a path draws once, and keeps, is judged by its first step."""
    is_kept = not path.window or any(map(operator.eq, path.carried, path.stages[-1].moves))
    if path.stages[0].inputs and is_kept:
        first = path.shortened(1)
        pilot = pilot_values(first, walk(first, [Pass(own.values, (mean_track(first),))], stretched=True))
        if Tails.of(pilot, paths * path.steps).is_missed.any():
            raise NotApplicableError(
                f"draws at the start of a path that are too rare for this run weigh on {name}. Give a fixed "
                "'horizon' with no 'until', where auto samples by importance."
            )


def _refusal(branch: RareBranch, name: str, path: StagedPath) -> str:
    often = f"{branch.name}, which comes about once in {1 / branch.chance:.0e} steps,"
    if branch.is_regime:
        return (
            f"{often} starts a regime that lasts far longer than these paths do, and weighs on {name}. Write "
            "the regimes as a chain, which is solved exactly, or ask for a 'mean' over a 'horizon'."
        )
    samples = 3 * FEWEST_VISITS / branch.chance / (1 if path.window else path.steps)
    return (
        f"{often} is too rare for this run, and moves {name} by more than its standard error. Take "
        f"{samples:.0e} samples or more, or give a fixed 'horizon' with no 'until', where auto samples "
        "by importance."
    )


def _rare_branches(walker: LongWalker, paths: float, generator: np.random.Generator) -> Iterator[RareBranch]:
    """For a run of so many paths."""
    path, step = walker.path, _RepeatedStep(walker, generator)
    if not step.branches:
        return
    steps = paths * (path.window.steps if path.window else path.steps)
    states = long_states(walker, generator, _STATES)
    uniforms, chances = step.stretched()
    sides = step.sides(step.bundle(states, uniforms))
    for name, surface, levels in sides:
        is_taken = levels > 0
        found = states, states, uniforms, chances * is_taken
        if chances @ is_taken * steps < FEWEST_VISITS:
            found = max(found, step.extended(surface, states) or found, key=lambda each: each[-1].sum())
        if not _LEAST_CHANCE < (chance := found[-1].sum()) < max(_SEEN_IN_WARM_UP, FEWEST_VISITS / steps):
            continue
        picked = generator.choice(_STATES, _PAIRS, p=found[-1] / chance)
        moved, usual, drawn = (each[:, picked] for each in found[:-1])
        unusual = step.bundle(moved, drawn)
        if found[0] is not states:  # which gives the share of the steps that are spent there
            chance *= step.leaving(surface, unusual)
        is_seen = chance * steps >= FEWEST_VISITS
        if path.window or not is_seen:
            early, late = _effect(walker, unusual, walker.bundle(KeyedDraws(unusual.draws.keys), usual))
            shifts = chance * (late + early * (not is_seen)) * (1 if path.window else path.steps)
            name = name if isinstance(name, str) else f"a branch of {show(name)}"
            yield RareBranch(name, chance, shifts, bool(path.window and abs(late[0]) > abs(early[0])))


def _effect(walker: LongWalker, unusual: Bundle, usual: Bundle) -> Floats:
    """The mean gain in each sum: within a warm-up's steps, and after them."""
    path, effect = walker.path, np.zeros((2, len(usual.sums)))
    most, rate = min(max(walker.reach // 64, path.steps), path.stages[walker.loop].repeats), 0.0
    before = 0
    for done, gain in gains(walker, unusual, usual, most):
        if done == before:
            effect[1] += rate * _LONGEST_STAY * bool(path.window)
            break
        gain = np.ma.masked_invalid(gain)
        mean, noise = gain.mean(1).filled(0), gain.std(1).filled(0) / _PAIRS**0.5
        mean *= (np.abs(mean) > _DOUBT * noise) | (done == 1)
        effect[int(bool(path.window) and before >= path.steps / 2)] += mean
        if done >= path.steps and not mean[0]:
            break
        rate, before = mean / (done - before), done
    return effect


class _RepeatedStep:
    """The step that repeats."""

    def __init__(self, walker: LongWalker, generator: np.random.Generator) -> None:
        self.walker, self.generator, self.stage = walker, generator, walker.path.stages[walker.loop]
        stage, self.names = self.stage, [each.standard.name for each in self.stage.singles]
        # Each has a surface that changes sign, or else a whole number that leaves its usual value.
        branches: dict[str | sp.Expr, tuple[sp.Expr, bool]] = {
            f"a rare value of '{user_name(x)}'": (x.symbol, True)
            for x in stage.singles
            if not x.law.is_continuous
        }
        laws = (x for each in stage.singles for x in each.law.arguments)
        for node in nodes_of(sp.Tuple(stage.reward, *stage.moves, *laws), (Switch, Floor, *_SMOOTH_STEPS)):
            if isinstance(node, Cliff) or symbols_in(node) <= set(walker.path.parameters):
                continue
            surface = node.surface if isinstance(node, Switch) else node.args[0]
            branches[node] = (node, True) if isinstance(node, Floor) else (surface, False)
        self.branches = {standardised(x, stage.inputs): (key, whole) for key, (x, whole) in branches.items()}

    def bundle(self, states: Floats, uniforms: Floats) -> Bundle:
        """Whose first step takes these uniforms."""
        places = {name: [row] for row, name in enumerate(self.names)}
        return self.walker.bundle(
            KeyedDraws(path_keys(self.generator, states.shape[1]), uniforms, places), states
        )

    def stretched(self) -> tuple[Floats, Floats]:
        """A uniform for each input, and the probability that each column stands for."""
        uniforms = self.generator.random((len(self.names), _STATES))
        if not self.names:
            return uniforms, np.full(_STATES, 1 / _STATES)
        stretch = Stretch(dict.fromkeys(self.names, 1), self.generator, _STATES)
        scores = np.array([stretch.scores(name, row) for name, row in zip(self.names, uniforms, strict=True)])
        return np.clip(special.ndtr(scores), 2.0**-53, 1 - 2.0**-53), stretch.weights() / _STATES

    def sides(self, bundle: Bundle) -> Iterator[tuple[str | sp.Expr, sp.Expr, Floats]]:
        """For each side of each branch: a surface that is positive there, and its values."""
        found = self.walker.evaluate(list(self.branches), bundle)
        for (expr, (key, is_whole)), levels in zip(self.branches.items(), found, strict=True):
            centre = float(np.median(levels[np.isfinite(levels)])) if is_whole else 0.0
            for sign in (1, -1):
                edge = centre + sign * is_whole / 2
                yield key, sign * (expr - edge), sign * (levels - edge)

    def leaving(self, surface: sp.Expr, bundle: Bundle) -> float:
        """The share of the steps in a branch that are the last of a stay."""
        after = self.walker.bundle(bundle.draws, bundle.memory)
        left = self.walker.advance(after, after.everyone, 0, 1)
        stays = (
            self.walker.evaluate([surface], replace(after, draws=KeyedDraws(after.draws.keys)))[0, left] > 0
        )
        return max(1 - stays.sum() / _PAIRS, 1 / _PAIRS)

    def extended(self, surface: sp.Expr, states: Floats) -> tuple[Floats, Floats, Floats, Floats] | None:
        """The nearest states moved on to the branch, as they were, plain uniforms, and probabilities."""
        carried = self.walker.path.carried
        if not (rows := [k for k, each in enumerate(carried) if each in symbols_in(surface)]):
            return None
        middle = np.full((len(self.names), _STATES), 0.5)
        (levels,) = self.walker.evaluate([surface], self.bundle(states, middle))
        order = np.argsort(np.nan_to_num(levels, nan=-np.inf))
        least, tail = levels[order[-int(_TAIL * _STATES) - 1]], order[-int(_TAIL * _STATES) :]
        excess = levels[tail] - least
        if not (least < 0 < excess.std() and self._may_be_positive(surface)):
            return None
        slopes = (states[rows][:, tail] * (excess - excess.mean())).mean(1) / excess.var()
        usual = states[:, np.resize(tail, _STATES)]
        moved, uniforms = usual.copy(), np.maximum(self.generator.random(middle.shape), 2.0**-53)
        moved[rows] -= least * slopes[:, None]
        is_taken = self.walker.evaluate([surface], self.bundle(moved, uniforms))[0] > 0
        return moved, usual, uniforms, is_taken * _TAIL * np.exp(least / excess.mean()) / _STATES

    def _may_be_positive(self, surface: sp.Expr) -> bool:
        """By interval arithmetic, over the inputs' supports and all the states that those can lead to."""
        path = self.walker.path
        starts, moves = (each.updates[: len(path.carried)] for each in self.walker.steps.stages[:2])
        if not moves or sp.Tuple(surface, *starts, *moves).has(Payoff, Total):
            return True
        box = dict(zip(path.parameters, self.walker.values, strict=True))
        box |= {x.standard: Enclosure(*map(float, x.law.standard.support)) for x in path.singles}

        def at(exprs: list[sp.Expr], lows: Floats, highs: Floats) -> Floats:
            states = dict(zip(path.carried, map(Enclosure, lows, highs), strict=True))
            return np.transpose(enclosures(exprs, box | states))

        first = reach = at(starts, *np.zeros((2, len(starts))))
        while True:  # an end that still moves is given up, and a last step then narrows it again
            low, high = at(moves, *reach)
            grows = np.array([low < reach[0], high > reach[1]])
            if not grows.any():
                return not at([surface], np.fmin(low, first[0]), np.fmax(high, first[1]))[1, 0] <= 0
            reach = np.where(grows, [[-np.inf], [np.inf]], reach)
