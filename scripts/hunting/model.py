"""A generated model: how it is written for glrsim, and how the oracle simulates it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from hunting.laws import LARGEST_SCORE, Draw, Scores
from hunting.tree import Tree, Values

_SOBOL_COLUMNS = 16  # later draws are pseudo-random
_SOBOL_BITS = 30


class Points:
    """Normal scores from one scrambled Sobol net. A `widening` above 1 reaches into the tails, and
    `weights` makes up for it."""

    def __init__(self, rng: np.random.Generator, size: int, widening: float = 1, sobol: bool = True) -> None:
        self.rng, self.size, self.widening = rng, size, widening
        self.unused = (
            list(qmc.Sobol(_SOBOL_COLUMNS, bits=_SOBOL_BITS, rng=rng).random(size).T) if sobol else []
        )
        self.drawn: dict[object, Values] = {}

    def __call__(self, key: object) -> Values:
        if key not in self.drawn:
            uniform = (
                self.unused.pop(0) + 2.0 ** -(_SOBOL_BITS + 1) if self.unused else self.rng.random(self.size)
            )
            self.drawn[key] = self.widening * special.ndtri(uniform)
        return np.clip(self.drawn[key], -LARGEST_SCORE, LARGEST_SCORE)

    def weights(self) -> Values:
        if self.widening == 1:
            return 1.0
        ratios = [self.widening * np.exp((self.widening**-2 - 1) * z**2 / 2) for z in self.drawn.values()]
        return np.prod(ratios, axis=0)


@dataclass(frozen=True)
class State:
    initial: Tree | Draw
    next: Tree


@dataclass(frozen=True)
class Model:
    parameters: Mapping[str, float]
    inputs: Mapping[str, Draw]  # each after those that it uses
    outputs: tuple[Tree, ...]
    initial: Tree | None = None
    states: Mapping[str, State] = field(default_factory=dict)
    covariates: Mapping[str, Draw] = field(default_factory=dict)  # drawn by the oracle, read by glrsim
    lets: Mapping[str, Tree] = field(default_factory=dict)  # parts of the outputs

    @property
    def is_recursive(self) -> bool:
        return bool(self.initial or self.states)

    def mapped(self, change: Callable[[Tree], Tree]) -> Model:
        """With `change` applied to each expression."""

        def changed(each: Any) -> Any:
            return each.mapped(change) if isinstance(each, Draw) else change(each)

        return replace(
            self,
            inputs={key: changed(draw) for key, draw in self.inputs.items()},
            outputs=tuple(map(change, self.outputs)),
            initial=self.initial and change(self.initial),
            states={key: State(changed(s.initial), change(s.next)) for key, s in self.states.items()},
            lets={key: change(tree) for key, tree in self.lets.items()},
        )

    def pruned(self) -> Model:
        """Without what never reaches an output."""
        uses = {key: draw.names() for key, draw in self.inputs.items()}
        uses |= {key: state.initial.names() | state.next.names() for key, state in self.states.items()}
        uses["previous"] = self.initial.names() if self.initial else set()
        used = _reached(self.outputs, uses)
        kept: dict[str, Any] = {
            part: {key: each for key, each in getattr(self, part).items() if key in used}
            for part in ("parameters", "inputs", "states", "covariates")
        }
        return replace(self, initial=self.initial if "previous" in used else None, **kept)

    def written(self) -> dict[str, Any]:
        outputs = [str(each) for each in self.outputs]
        keys = {
            "parameters": dict(self.parameters),
            "inputs": {key: str(draw) for key, draw in self.inputs.items()},
            "let": {key: str(tree) for key, tree in self.lets.items()},
            "state": {
                key: {"initial": str(s.initial), "next": str(s.next)} for key, s in self.states.items()
            },
            "initial": self.initial and str(self.initial),
            "output": outputs if len(outputs) > 1 else outputs[0],
        }
        return {key: value for key, value in keys.items() if value}

    def simulate(self, scores: Scores, steps: int, **moved: float) -> list[dict[str, Values]]:
        """Each step's names and values, with the list of its `outputs`. `moved` overrides parameters."""
        scope: dict[str, Values] = {**self.parameters, **moved}
        for key, state in self.states.items():
            start = state.initial
            scope[key] = (
                start.sample(scope, scores, key) if isinstance(start, Draw) else start.evaluate(scope)
            )
        if self.initial:
            scope["previous"] = self.initial.evaluate(scope)
        uses = {key: draw.names() for key, draw in self.inputs.items()}
        of_move = _reached([state.next for state in self.states.values()], uses)
        history = []
        for step in range(steps):
            for key, draw in {**self.covariates, **self.inputs}.items():
                if key in of_move or key in self.covariates:
                    scope[key] = draw.sample(scope, scores, (key, step))
            scope |= {key: state.next.evaluate(scope) for key, state in self.states.items()}
            for key, draw in self.inputs.items():
                if key not in of_move:  # its law sees the state after the move
                    scope[key] = draw.sample(scope, scores, (key, step))
            for key, tree in self.lets.items():
                scope[key] = tree.evaluate(scope)
            outputs = [tree.evaluate(scope) for tree in self.outputs]
            history.append({**scope, "outputs": outputs})
            scope["previous"] = outputs[0]
        return history


def _reached(trees: Iterable[Tree], uses: Mapping[str, set[str]]) -> set[str]:
    found = set().union(*(tree.names() for tree in trees))
    for _ in uses:
        found = found.union(*(uses.get(key, ()) for key in found))
    return found
