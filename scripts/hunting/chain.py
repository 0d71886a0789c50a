"""A finite Markov chain: how it is written for glrsim, and its means and likelihood from its matrix."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from hunting.case import SAMPLES, Case, Form
from hunting.likelihoods import ExactFit, Point, Surface
from hunting.model import grouped, scope_of
from hunting.tree import Tree, Values


class Move(NamedTuple):
    variable: str
    to: Tree
    weight: Tree  # a rate or a probability
    when: Tree | None = None


@dataclass(frozen=True)
class Chain:
    kind: str
    parameters: Mapping[str, float]
    settings: Mapping[str, float]
    sizes: Mapping[str, int]  # each variable counts from 0, and starts there
    moves: tuple[Move, ...]

    def written(self) -> dict[str, Any]:
        def by_variable(values: dict[str, Any]) -> Any:
            return values if len(self.sizes) > 1 else values["state"]

        weight = "rate" if self.kind == "ctmc" else "probability"
        return {
            "kind": self.kind,
            "parameters": grouped({**self.parameters, **self.settings}),
            "states": by_variable({key: {"from": 0, "to": size - 1} for key, size in self.sizes.items()}),
            "transitions": [
                {"to": by_variable({move.variable: str(move.to)}), weight: str(move.weight)}
                | ({"when": str(move.when)} if move.when else {})
                for move in self.moves
            ],
            "initial": by_variable(dict.fromkeys(self.sizes, 0)),
        }

    def states(self) -> dict[str, Values]:
        grid = np.indices(tuple(self.sizes.values()), float)
        return {key: values.ravel() for key, values in zip(self.sizes, grid, strict=True)}

    def by_state(self, tree: Tree, moved: Point, time: float = 0) -> Values:
        scope = scope_of({**self.parameters, **self.settings, **moved}) | self.states() | {"time": time}
        return tree.evaluate(scope) + np.zeros(math.prod(self.sizes.values()))

    def generator(self, moved: Point, time: float = 0) -> Values:
        """Q, or in discrete time P − I. It is NaN if a weight is negative."""
        states, size = self.states(), math.prod(self.sizes.values())
        matrix = np.zeros((size, size))
        for move in self.moves:
            rows = np.flatnonzero(self.by_state(move.when, moved, time)) if move.when else np.arange(size)
            after = states | {move.variable: self.by_state(move.to, moved, time)}
            places = [each[rows].astype(int) for each in after.values()]
            weights = self.by_state(move.weight, moved, time)[rows]
            columns = np.ravel_multi_index(places, tuple(self.sizes.values()))
            matrix[rows, columns] += np.where(weights >= 0, weights, np.nan)
        return matrix - np.diag(matrix.sum(axis=1))

    def transition(self, generator: Values, duration: float) -> Values:
        if self.kind == "ctmc":
            return linalg.expm(generator * duration)
        return np.linalg.matrix_power(np.eye(len(generator)) + generator, int(duration))


@dataclass(frozen=True)
class ChainMean(Case):
    """`aggregate` is the kind of measure, and `steps` the horizon, or 0 for none."""

    formula: Tree | None = None
    is_sampled: bool = False  # a sample size makes `auto` simulate what it would solve

    def config(self, form: Form, data_file: str) -> dict[str, Any]:
        keys = {
            "horizon": self.steps,
            "measure": {self.aggregate: str(self.formula)},
            "wrt": list(self.wrt),
            "estimator": self.is_sampled and {"name": "auto", "samples": SAMPLES[self.task]},
        }
        config = {"task": self.task, "model": self.model.written(), "seed": self.seed}
        return config | {key: value for key, value in keys.items() if value}

    def mean(self, **moved: float) -> float:
        chain = self.model
        values, generator = chain.by_state(self.formula, moved), chain.generator(moved)
        if self.aggregate == "steady":
            (law,) = linalg.null_space(generator.T, rcond=1e-10).T
            return float(law @ values / law.sum())
        going = values == 0 if self.aggregate == "first_passage" else np.ones(len(values), bool)
        if self.aggregate == "first_passage":
            values = going.astype(float)
        if not self.steps:
            return float(np.linalg.solve(-generator[going][:, going], values[going])[0])
        # A last column gathers the integral (Van Loan 1978).
        law = np.eye(len(values) + 1)[0]
        for time, duration in enumerate([1] * self.steps if chain.kind == "dtmc" else [self.steps]):
            bordered = np.pad(np.c_[chain.generator(moved, time) * going[:, None], values], ((0, 1), (0, 0)))
            law = law @ chain.transition(bordered, duration)
        return float(law[:-1] @ values if self.aggregate == "final" else law[-1])


@dataclass(frozen=True)
class ChainFit(ExactFit):
    """Each subject's state is seen at visits."""

    gaps: tuple[float, ...] = (1,)  # which the visits take in turn

    def data_keys(self, form: Form) -> dict[str, Any]:
        return {}  # the columns have the default names

    def _paths(self) -> Values:
        """The numbers of the states, by subject and visit."""
        rng, generator = np.random.default_rng(self.seed), self.model.generator({})
        laws = {gap: self.model.transition(generator, gap).cumsum(axis=1)[:, :-1] for gap in self.gaps}
        visits = [rng.integers(len(generator), size=self.subjects)]
        for gap in np.resize(self.gaps, self.steps - 1):
            visits.append((laws[gap][visits[-1]] < rng.random((self.subjects, 1))).sum(axis=1))
        return np.stack(visits, axis=1)

    def data(self) -> dict[str, Values]:
        paths, times = self._paths(), np.cumsum([0, *np.resize(self.gaps, self.steps - 1)])
        columns = {key: values[paths] for key, values in self.model.states().items()}
        return columns | {"time": np.broadcast_to(times, paths.shape)}

    def log_likelihood(self) -> Surface:
        paths, gaps = self._paths(), np.resize(self.gaps, self.steps - 1)
        seen = {gap: (paths[:, :-1][:, gaps == gap], paths[:, 1:][:, gaps == gap]) for gap in self.gaps}

        def at(point: Point) -> float:
            generator = self.model.generator(point)
            if not np.isfinite(generator).all():
                return -math.inf
            return sum(
                np.log(self.model.transition(generator, gap)[moves]).sum() for gap, moves in seen.items()
            )

        return at
