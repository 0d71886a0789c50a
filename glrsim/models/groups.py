"""Parameters with `each`: one for every value of a column."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import sympy as sp
from pydantic import Discriminator, Tag

from glrsim.arrays import Floats, Ints
from glrsim.data.files.cells import as_label
from glrsim.data.files.options import Name
from glrsim.errors import InputError, suggest
from glrsim.settings import Number, Settings
from glrsim.symbolic.expressions import LEVEL_RULES, TextScope, parameter_scope
from glrsim.symbolic.nodes import symbol

MOST_LEVELS = 1_000  # of all such parameters together


class EachSpec(Settings):
    each: Name
    value: Number
    reference: Name | None = None  # the level that stays at `value`


def _kind(given: object) -> str:
    return "[each]" if isinstance(given, Mapping | EachSpec) else "[number]"


ParameterSpec = Annotated[
    Annotated[Number, Tag("[number]")] | Annotated[EachSpec, Tag("[each]")], Discriminator(_kind)
]


@dataclass(frozen=True)
class Group:
    """Without `labels` the levels are pooled, and the name stands for one parameter.

    One that `is_compact` has the row's own value as a covariate. Otherwise that is a sum over the levels.
    """

    name: str
    column: str
    value: float
    reference: str | None = None
    labels: tuple[str, ...] = ()
    is_compact: bool = False

    @cached_property
    def elements(self) -> tuple[str, ...]:
        return tuple(f"{self.name}[{label}]" for label in self.labels) or (self.name,)

    @cached_property
    def covariates(self) -> tuple[sp.Symbol, ...]:
        if self.is_compact:
            return (symbol(f"[own {self.name}]"),)
        return tuple(symbol(f"[{self.column}, level {k}]") for k in range(len(self.labels)))

    @property
    def own(self) -> sp.Expr:
        """The row's value."""
        if self.is_compact:
            return self.covariates[0]
        terms = map(sp.Mul, map(symbol, self.elements), self.covariates)
        return sp.Add(*terms) if self.labels else symbol(self.name)

    def element(self, label: str) -> sp.Symbol:
        """Raises InputError for an unknown label."""
        if not self.labels:
            return symbol(self.name)
        if (label := as_label(label)) not in self.labels:
            raise InputError(f"column '{self.column}' never holds '{label}'. {suggest(label, self.labels)}")
        return symbol(f"{self.name}[{label}]")

    def places(self, parameters: Iterable[str]) -> Ints:
        """Of the elements, which stand side by side."""
        return list(parameters).index(self.elements[0]) + np.arange(len(self.elements))

    def columns(self, levels: Ints, parameters: Mapping[str, float]) -> dict[str, Floats]:
        """The values of the `covariates` in rows of these levels."""
        if self.is_compact:
            return {self.covariates[0].name: np.array([parameters[x] for x in self.elements])[levels]}
        return {each.name: (levels == k).astype(float) for k, each in enumerate(self.covariates)}


def pooled(spec: Any) -> tuple[Any, tuple[Group, ...]]:
    """A model's specification with one number for each such parameter, and their groups."""
    groups = tuple(
        Group(name, x.each, x.value, x.reference and as_label(x.reference))
        for name, x in spec.parameters.items()
        if isinstance(x, EachSpec)
    )
    return spec.model_copy(update={"parameters": spec.parameters | {x.name: x.value for x in groups}}), groups


def by_level(parameters: Mapping[str, float], groups: Iterable[Group]) -> dict[str, float]:
    """With each group's elements in the place of its name."""
    elements = {each.name: each.elements for each in groups}
    return {x: value for name, value in parameters.items() for x in elements.get(name, (name,))}


def enter_groups(scope: TextScope, groups: Sequence[Group]) -> None:
    scope |= {each.name: each.own for each in groups}
    scope[LEVEL_RULES] = {each.name: each.element for each in groups}
    scope.columns += dict.fromkeys(x for each in groups for x in each.covariates)


def scope_of_parameters(parameters: Iterable[str], groups: Sequence[Group]) -> dict[str, Any]:
    """For an expression that belongs to no row, in which a group's name is the vector of its levels."""
    levels = {x for each in groups for x in each.elements}
    scope: dict[str, Any] = parameter_scope(x for x in parameters if x not in levels)
    scope |= {each.name: tuple(map(symbol, each.elements)) for each in groups}
    return scope | {LEVEL_RULES: {each.name: each.element for each in groups}}


def refuse_groups(given: object) -> None:
    """For the parameters of a task that has no data to take the levels from."""
    for name, value in given.items() if isinstance(given, Mapping) else ():
        if isinstance(value, Mapping) and "each" in value:
            raise ValueError(f"'{name}' has 'each', which only a fit takes. Give it a number here")
