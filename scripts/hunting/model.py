"""A generated model: how it is written for glrsim, and how the oracle simulates it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from hunting.laws import Draw, Scores
from hunting.tree import Tree, Values

_SOBOL_COLUMNS = 16  # later draws are pseudo-random
_SOBOL_BITS = 30


class Points(Scores):
    """Normal scores from one scrambled Sobol net. A `widening` above 1 reaches into the tails, and
    `weights` makes up for it."""

    def __init__(self, rng: np.random.Generator, size: int, widening: float = 1, sobol: bool = True) -> None:
        super().__init__(self._scores)
        self.rng, self.size, self.widening = rng, size, widening
        self.unused = (
            list(qmc.Sobol(_SOBOL_COLUMNS, bits=_SOBOL_BITS, rng=rng).random(size).T) if sobol else []
        )

    def _scores(self) -> Values:
        uniform = (
            self.unused.pop(0) + 2.0 ** -(_SOBOL_BITS + 1) if self.unused else self.rng.random(self.size)
        )
        return self.widening * special.ndtri(uniform)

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
class Lag:
    """Other expressions use it as a name, which is its text."""

    tree: Tree
    steps: int

    def __str__(self) -> str:
        return f"lag({self.tree}, {self.steps})" if self.steps > 1 else f"lag({self.tree})"


def grouped(parameters: Mapping[str, float]) -> dict[str, Any]:
    """With the elements `m[1]`, `m[2]`, ... as one list `m`."""
    groups: dict[str, Any] = {}
    for key, value in parameters.items():
        groups[_stem(key)] = value if key == _stem(key) else [*groups.get(_stem(key), ()), value]
    return groups


def scope_of(parameters: Mapping[str, float]) -> dict[str, Values]:
    lists = {key: each for key, each in grouped(parameters).items() if isinstance(each, list)}
    return {**parameters, **{key: np.array(each)[:, None] for key, each in lists.items()}}


def _stem(key: str) -> str:
    return key.partition("[")[0]


@dataclass(frozen=True)
class Model:
    parameters: Mapping[str, float]
    inputs: Mapping[str, Draw]  # each after those that it uses
    outputs: tuple[Tree, ...]
    initial: Tree | None = None
    states: Mapping[str, State] = field(default_factory=dict)
    covariates: Mapping[str, Draw] = field(default_factory=dict)  # drawn by the oracle, read by glrsim
    lets: Mapping[str, Tree] = field(default_factory=dict)  # parts of the outputs
    per_subject: Mapping[str, Draw] = field(default_factory=dict)
    lags: Mapping[str, Lag] = field(default_factory=dict)
    settings: Mapping[str, float] = field(default_factory=dict)  # parameters that are never moved

    @property
    def is_recursive(self) -> bool:
        """Whether a step is more than a fresh copy of the one before."""
        return bool(self.initial or self.states or self.per_subject or self.lags) or "time" in self._used()

    def _used(self) -> set[str]:
        uses = {key: draw.names() for key, draw in {**self.inputs, **self.per_subject}.items()}
        uses |= {key: state.initial.names() | state.next.names() for key, state in self.states.items()}
        uses |= {key: lag.tree.names() for key, lag in self.lags.items()}
        uses |= {"previous": self.initial.names() if self.initial else set(), "output": {"previous"}}
        return set(map(_stem, _reached(self.outputs, uses)))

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
        used = self._used()
        kept: dict[str, Any] = {
            part: {key: each for key, each in getattr(self, part).items() if _stem(key) in used}
            for part in ("parameters", "inputs", "states", "covariates", "per_subject", "lags", "settings")
        }
        return replace(self, initial=self.initial if "previous" in used else None, **kept)

    def written(self) -> dict[str, Any]:
        outputs = [str(each) for each in self.outputs]
        keys = {
            "parameters": grouped({**self.parameters, **self.settings}),
            "per_subject": {key: str(draw) for key, draw in self.per_subject.items()},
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
        scope = scope_of({**self.parameters, **self.settings, **moved})
        for key, draw in self.per_subject.items():
            scope[key] = draw.sample(scope, scores, key)
        for key, state in self.states.items():
            start = state.initial
            scope[key] = (
                start.sample(scope, scores, key) if isinstance(start, Draw) else start.evaluate(scope)
            )
        if self.initial:
            scope["previous"] = scope["output"] = self.initial.evaluate(scope)
        uses = {key: draw.names() for key, draw in self.inputs.items()}
        of_move = _reached([state.next for state in self.states.values()], uses)
        lagged = set().union(*(lag.tree.names() for lag in self.lags.values()))
        drawn = {key: draw for key, draw in {**self.covariates, **self.inputs}.items() if key in lagged}
        history = [
            scope | {key: draw.sample(scope, scores, (key, step)) for key, draw in drawn.items()}
            for step in range(-max((lag.steps for lag in self.lags.values()), default=0), 0)
        ]
        for step in range(steps):
            scope["time"] = step + 1.0
            scope |= {key: lag.tree.evaluate(history[-lag.steps]) for key, lag in self.lags.items()}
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
            history.append({**scope, "output": outputs[0], "outputs": outputs})
            scope["previous"] = outputs[0]
        return history[-steps:]


def _reached(trees: Iterable[Tree], uses: Mapping[str, set[str]]) -> set[str]:
    found = set().union(*(tree.names() for tree in trees))
    for _ in uses:
        found = found.union(*(uses.get(key, ()) for key in found))
    return found
