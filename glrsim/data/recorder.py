"""Records simulated values as the `data` keys say."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.data.columns import Columns, Listed
from glrsim.data.conditions import evaluate
from glrsim.data.dataset import Dataset, Observed, Origin
from glrsim.data.options import DataSettings
from glrsim.data.recording import Recording, observe, output_names, recordings
from glrsim.errors import InputError, RunError, at_key
from glrsim.symbolic.syntax import Infix, Name, Node, names_in, parse

_AT_LIMIT = {"right": (">=", "<="), "left": ("<=", ">=")}  # with the output first, and last


class Recorder:
    """Writes down what a file would hold, and reads that as a file is read."""

    def __init__(self, settings: DataSettings, listed: Columns, layout: Dataset, copied: Ints) -> None:
        """`copied` has the row of `listed` behind each of the layout's."""
        self.settings, self.names = settings, output_names(len(layout.values))
        self.ways = recordings(settings, len(self.names))
        self.given: dict[str, Any] = {
            name: [source.cells[row] for row in listed.rows[copied]]
            for name in settings.covariates or ()
            if isinstance(source := listed.source(name), Listed)
        }
        if isinstance(settings.weights, str) and layout.weights is None:
            self.given[settings.weights] = [1] * len(layout)
        self.limits: list[tuple[int, str, Node]] = []
        trial = self._columns(layout, layout.values)
        for component, way in enumerate(self.ways):
            for side in _AT_LIMIT:
                if condition := getattr(way, side):
                    with at_key("data", "censored", side):
                        self._add_limit(component, side, parse(condition))
                        evaluate(parse(condition), trial)
        with at_key("data", "where"):
            evaluate(parse(settings.where or "1"), trial)

    def _add_limit(self, component: int, side: str, condition: Node) -> None:
        name, (first, last) = self.names[component], _AT_LIMIT[side]
        match condition:
            case Infix(left, ((operator, right),)) if (Name(name), first) in (
                (left, operator),
                (right, first if operator == last else None),
            ):
                self.limits.append((component, side, right if left == Name(name) else left))
            case _ if self.settings.model is None or set(names_in(condition)) & set(self.names):
                raise InputError(
                    f"to be simulated, censoring must say where a value is cut off. Write '{name} {first} "
                    "LIMIT', where LIMIT is a number, a covariate or an input of the model."
                )

    def _columns(self, true: Dataset, values: Floats) -> Columns:
        cells: Mapping[str, Sequence[Any] | Floats] = {
            **true.latent,
            **self.given,
            **dict(zip(self.names, values, strict=True)),
        }
        named = {name: Listed(each, ("covariates", name)) for name, each in cells.items()}
        return Columns(None, len(true), named, Origin())

    def written(self, true: Dataset) -> Floats:
        """The values that a file would hold: rounded, and cut off at their limits."""
        values = true.values.copy()
        for component, way in enumerate(self.ways):
            if way.rounding:
                values[component] = way.rounding.recorded(values[component])
        columns = self._columns(true, true.values)
        for component, side, node in self.limits:
            limit = np.nan_to_num(evaluate(node, columns), nan=np.inf if side == "right" else -np.inf)
            if rounding := self.ways[component].rounding:
                limit = rounding.reaching(limit, upwards=side == "right")
            values[component] = (np.minimum if side == "right" else np.maximum)(values[component], limit)
        return values

    def __call__(self, true: Dataset) -> Dataset:
        if self.settings.where is None and all(way == Recording() for way in self.ways):
            return true
        columns = self._columns(true, values := self.written(true))
        if self.settings.where is not None:
            columns.keep(np.abs(evaluate(parse(self.settings.where), columns)) > 0)
            if not len(columns):
                raise RunError("this holds in none of the simulated rows. Change it.", ("data", "where"))
        observed, window = observe(Observed.points(values[:, columns.rows]), self.ways, columns)
        return replace(true.take(columns.rows), observed=observed, window=window)
