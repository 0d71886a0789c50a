"""Finds the valid forms of an estimator for one parameter, and the best among them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import sympy as sp

from glrsim.arrays import Floats
from glrsim.conditioning.crossings import moves_with
from glrsim.conditioning.rule import NativeRule, native_counts, native_if_floored, native_unless_linked
from glrsim.distributions.inputs import user_name
from glrsim.errors import NotApplicableError
from glrsim.gradients.paths.pilot import ChaosError, Trial, try_out
from glrsim.gradients.rules.conditional import ConditionalRule
from glrsim.gradients.rules.derivation import Derivation, derive
from glrsim.gradients.rules.glr import GlrRule
from glrsim.gradients.rules.phantoms import LOT
from glrsim.gradients.rules.smooth import derive_ipa, derive_lr
from glrsim.gradients.rules.step_rule import NoDerivativeError, PivotRule
from glrsim.models.process.path import Stage, StagedPath
from glrsim.symbolic.nodes import written_size
from glrsim.symbolic.switches import Cliff

METHODS = ("ipa", "conditional", "lr", "glr")

_MOST_FIRST_PIVOTS = 4
# In parts of a step's expressions. Above these, deriving takes seconds, so a sound estimator ends the search.
_LARGEST_TO_COMPARE_GLR = 120  # it differentiates twice
_LARGEST_TO_COMPARE_PIVOTS = 400
_WITH_PIVOTS = {
    "conditional": (ConditionalRule, (native_if_floored, native_counts)),
    "glr": (GlrRule, (native_unless_linked, native_counts)),
}


@dataclass(frozen=True)
class Choice:
    """What `auto` found. Without a valid trial, finite differences are all that is left."""

    trials: list[Trial] = field(default_factory=list)  # best first
    refusals: dict[str, str] = field(default_factory=dict)


def best_trial(
    path: StagedPath,
    values: Floats,
    wrt: sp.Symbol,
    method: str,
    pivots: Sequence[str] = (),
    baseline: float | None = 0.0,
) -> Trial:
    """Raises NotApplicableError with a clause that says why not."""
    try:
        return _best_form(path, values, wrt, method, tuple(pivots), baseline)
    except ChaosError:
        if method == "glr":
            with suppress(NotApplicableError):
                return _best_form(_with_still_states(path), values, wrt, method, tuple(pivots), baseline)
        raise


def _with_still_states(path: StagedPath) -> StagedPath:
    """GLR holds a cliff still. With one in each noisy move, no derivative is carried to the next step."""

    def held(stage: Stage) -> Stage:
        noise = [each.symbol for each in stage.singles if each.law.is_continuous]
        moves = (x + Cliff(x) if any(moves_with(x, each) for each in noise) else x for x in stage.moves)
        return replace(stage, moves=tuple(moves))

    return replace(path, stages=tuple(map(held, path.stages)))


def _best_form(
    path: StagedPath,
    values: Floats,
    wrt: sp.Symbol,
    method: str,
    pivots: tuple[str, ...],
    baseline: float | None,
) -> Trial:
    trials: list[Trial] = []
    refusals, tried, takes_first = [], set(), _size(path) > _LARGEST_TO_COMPARE_PIVOTS
    for forms in _forms(path, wrt, method, pivots):
        for form in forms:
            if isinstance(form, str):
                refusals.append(NotApplicableError(form))
            elif form not in tried:
                tried.add(form)
                try:
                    trials.append(try_out(path, values, method, form, baseline))
                except NoDerivativeError:
                    raise
                except NotApplicableError as refusal:
                    refusals.append(refusal)
            if takes_first and trials and trials[-1].is_sound:
                return trials[-1]
        # GLR keeps parameters in the densities, as its papers do, unless only the other coordinates work.
        if method == "glr" and trials:
            break
    if not trials:
        raise refusals[0]
    return min(trials, key=lambda trial: trial.rank)


def _size(path: StagedPath) -> int:
    return max(written_size(sp.Tuple(stage.reward, *stage.moves)) for stage in path.stages)


def _forms(
    path: StagedPath, wrt: sp.Symbol, method: str, pivots: tuple[str, ...]
) -> Iterator[Iterable[Derivation | str]]:
    """For each choice of coordinates, a derivation for each input that is tried first as the pivot."""
    if method not in _WITH_PIVOTS:
        yield [_derived({"ipa": derive_ipa, "lr": derive_lr}[method], path, wrt)]
        return
    step_rule, options = _WITH_PIVOTS[method]
    names = [user_name(each) for each in path.singles if each.law.is_continuous and each != LOT]
    orders = [pivots] if pivots or not names else [(name,) for name in names[::-1][:_MOST_FIRST_PIVOTS]]

    def by_pivot(is_native: NativeRule) -> Iterator[Derivation | str]:
        for first in orders:
            yield (form := _derived(_with_pivots, step_rule, path, wrt, is_native, first, bool(pivots)))
            if isinstance(form, Derivation) and not form.pivots:
                return

    distinct: dict[tuple[bool, ...], NativeRule] = {}
    for is_native in options:
        choices = tuple(is_native(each, stage.inputs) for stage in path.stages for each in stage.inputs)
        distinct.setdefault(choices, is_native)
    yield from map(by_pivot, distinct.values())


def _with_pivots(
    step_rule: type[PivotRule],
    path: StagedPath,
    wrt: sp.Symbol,
    is_native: NativeRule,
    first: Sequence[str],
    only: bool,
) -> Derivation:
    return derive(path, is_native, step_rule(wrt, first, only))


@lru_cache(maxsize=512)
def _derived(make: Callable[..., Derivation], *arguments: Any) -> Derivation | str:
    """The derivation, or why there is none. Neither depends on the parameters' values."""
    try:
        return make(*arguments)
    except NotApplicableError as refusal:
        return refusal.message


def choose(path: StagedPath, values: Floats, wrt: sp.Symbol, baseline: float | None = None) -> Choice:
    """Every method, at its best pivot and baseline. Raises NoDerivativeError."""
    choice = Choice()
    for method in METHODS:
        if path.is_long and any(x.is_sound and x.method == "ipa" for x in choice.trials):
            choice.refusals[method] = "it was not tried, as the paths are long and ipa serves"
            continue
        if (
            method == "glr"
            and _size(path) > _LARGEST_TO_COMPARE_GLR
            and any(x.is_sound for x in choice.trials)
        ):
            choice.refusals[method] = "it was not tried, as the model is large and another estimator serves"
            continue
        try:
            choice.trials.append(best_trial(path, values, wrt, method, baseline=baseline))
        except NoDerivativeError:
            raise
        except NotApplicableError as refusal:
            choice.refusals[method] = refusal.message
    # Where GLR or conditioning comes to the same thing as a simpler method, the simpler name is kept.
    choice.trials.sort(
        key=lambda trial: (trial.rank, not trial.derivation.pivots and trial.method in _WITH_PIVOTS)
    )
    return choice
