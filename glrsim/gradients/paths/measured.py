"""What a sensitivity config asks about: the measures of a model, and the points at which to differentiate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import InputError, at_key, listing, suggest
from glrsim.gradients.options import SensitivitySettings
from glrsim.gradients.paths.measures import Measures
from glrsim.gradients.paths.whole_numbers import moves_whole_argument, no_whole_derivative
from glrsim.gradients.second_order import require_few
from glrsim.models.process.printing import describe_model
from glrsim.symbolic.elements import elements


@dataclass(frozen=True)
class Point:
    """Parameter values, and the parameters whose derivatives are wanted there."""

    values: Floats
    wrt: tuple[str, ...]
    at: float | None = None  # the value of the one parameter, for a point that `at` names


class MeasuredProcess:
    """Errors carry the key within the whole config."""

    def __init__(self, settings: SensitivitySettings) -> None:
        self.measures = Measures(settings.model, settings)
        self.model, self.order = self.measures.model, settings.order
        self.notes: list[str] = []
        self.wrt = self._parameters(settings)
        if self.order == 2:
            require_few(self.wrt)
        self.points = list(self._points(settings))

    def describe(self, latex: bool) -> list[str]:
        what = "derivative" if self.order == 1 else "first and second derivatives"
        asked = (
            f"{'The' if name is None else f'{name}: the'} mean of {self.measures.describe(name, latex)}, and "
            f"its {what} in {listing(self.wrt, most=20)}."
            for name in self.measures.by_name
        )
        return [*describe_model(self.model, latex), "", *asked]

    def _parameters(self, settings: SensitivitySettings) -> tuple[str, ...]:
        known = self.model.parameters
        if not known:
            raise InputError("there is nothing to differentiate in. Add 'parameters'.", ("model",))
        names = settings.wrt or list(settings.at if isinstance(settings.at, dict) and settings.at else known)
        names = elements(names, known)
        for name in names:
            if name not in known:
                key = "wrt" if settings.wrt else "at"
                raise InputError(f"'{name}' is not a parameter. {suggest(name, known)}", (key,))
        return self._differentiable(list(dict.fromkeys(names)), is_asked=bool(settings.wrt or settings.at))

    def _differentiable(self, names: list[str], is_asked: bool) -> tuple[str, ...]:
        """Without those that set a number of trials, unless they were asked for."""
        paths, kept = list(map(self.measures.plain_path, self.measures.by_name)), []
        for name in names:
            causes = (moves_whole_argument(path, self.model.values, name) for path in paths)
            if not (cause := next(filter(None, causes), None)):
                kept.append(name)
            elif is_asked or (name == names[-1] and not kept):
                raise no_whole_derivative(cause, name)
            else:
                self.notes.append(f"'{name}' is left out: {cause}.")
        return tuple(kept)

    def _points(self, settings: SensitivitySettings) -> Iterator[Point]:
        at = settings.at or {}
        if isinstance(at, list):
            if len(self.wrt) > 1:
                raise InputError(f"say whose values these are, as in {{{self.wrt[0]}: [...]}}.", ("at",))
            at = {self.wrt[0]: at}
        values = self.model.values
        at = {
            each: numbers for name, numbers in at.items() for each in elements([name], self.model.parameters)
        }
        if rest := tuple(name for name in self.wrt if name not in at):
            self._require_defined(values)
            yield Point(values, rest)
        for name, numbers in at.items():
            if name not in self.wrt:
                raise InputError(f"'{name}' is not under 'wrt'. {suggest(name, self.wrt)}", ("at", name))
            for number in dict.fromkeys(numbers):
                there = np.where([each == name for each in self.model.parameters], number, values)
                with at_key("at"):
                    self._require_defined(there, f"where {name} is {number:g}, ")
                yield Point(there, (name,), number)

    def _require_defined(self, values: Floats, where: str = "") -> None:
        for name in self.measures.by_name:
            self.measures.checked(name, values, where)
