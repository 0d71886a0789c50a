"""Estimates the means of a process's measures, and their derivatives."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import InputError, NotApplicableError, at_key, listing, suggest
from glrsim.gradients.estimator import PART_SAMPLES, Estimator, Quantity, warmed
from glrsim.gradients.options import Fd, SamplingSettings
from glrsim.gradients.paths.decision import Decision, explain_decision, reasons
from glrsim.gradients.paths.importance import Tails
from glrsim.gradients.paths.measured import MeasuredProcess, Point
from glrsim.gradients.paths.readings import Readings, missed_tails
from glrsim.gradients.paths.selection import Selector
from glrsim.gradients.sample_size import default_paths, paths_per_part, whole_design
from glrsim.gradients.second_order import pairs, second_quantity
from glrsim.models.process.path import StagedPath
from glrsim.numerics.averaging import Integrand
from glrsim.numerics.differences import FINER, STENCILS
from glrsim.numerics.moments import Average
from glrsim.streams import Stream
from glrsim.symbolic.elements import elements
from glrsim.symbolic.nodes import symbol

_FEWEST_PART_SAMPLES = 1 << 14
_FINER_STEPS = {False: 4, True: 2}  # by whether the paths are long, and so costly
_NEGLIGIBLE = 1e-5  # of a result


class PathEstimator(Estimator):
    def __init__(self, settings: SamplingSettings, subject: MeasuredProcess) -> None:
        super().__init__(settings)
        self.subject, measures = subject, subject.measures
        self.positions = measures.positions
        self._check_pivots()
        points = [*(each.values for each in subject.points), *self._stepped_points()]
        paths = (measures.path(name, "fd", points) for name in measures.by_name)
        self.longest = max(paths, key=lambda path: (path.is_long, path.steps))
        self._size_sample(self.longest)
        self.readings = Readings(common=getattr(settings, "numbers", "common") == "common")
        self.decisions: list[Decision] = []
        self.warnings += measures.warnings
        for name in measures.by_name:
            selector = Selector(
                self.settings, partial(measures.path, name, points=points), name, subject.order
            )
            self.differences = selector.differences
            earlier = len(self.decisions)
            for point in subject.points:
                self._add(selector, point)
            self.decisions[earlier:] = selector.vectors.shown(self.decisions[earlier:])
            if selector.corners:
                raise NotApplicableError(selector.corners[0])
        if settings.name == "auto":
            self.notes += reasons(self.decisions)
        self.tails = None if self.longest.is_long else self._tails_to_sample()

    def integrand(self, stream: Stream) -> Integrand:
        if self.tails:
            return self.tails.weighted(self.readings.integrand(stretched=True))
        integrand = self.readings.integrand()
        return warmed(integrand, stream) if self.longest.is_long else integrand

    def check(self, result: Average, samples: int, stream: Stream) -> None:
        if not self.longest.is_long:
            return
        # A result that never varied has no error to compare with, and its row says so.
        errors = result.std_error * (result.samples.count / samples) ** 0.5
        allowed = np.where(result.estimate == 0, np.inf, errors + _NEGLIGIBLE * np.abs(result.estimate))
        rows = zip(self.readings.wanted, (each.name for each in self.quantities), allowed, strict=True)
        self.readings.require_no_rare_branch(rows, samples, stream)

    def explain(self, latex: bool) -> Iterator[str]:
        yield from (f"  {note}" for note in self.notes)
        if self._reweights and any(each.at is not None for each in self.quantities):
            yield "  One sample at the model's own values is reweighted to each value under 'at'."
        shown = {each.subject: each for each in reversed(self.decisions)}
        for subject in dict.fromkeys(each.subject for each in self.decisions):
            yield from explain_decision(shown[subject], self.differences, latex)

    def _check_pivots(self) -> None:
        names = [each.name for each in self.subject.model.inputs]
        if pivots := elements(getattr(self.settings, "pivot", None) or [], names):
            self.settings = self.settings.model_copy(update={"pivot": pivots})
        for name in pivots:
            if name not in names:
                raise InputError(f"'{name}' is not an input. {suggest(name, names)}", ("pivot",))

    def _stepped_points(self) -> Iterator[Floats]:
        """Where a given step takes a long path, which must stop or settle there too."""
        measures, parameters = self.subject.measures, list(self.subject.model.parameters)
        if not isinstance(settings := self.settings, Fd) or not settings.step:
            return
        long = {name: path for name in measures.by_name if (path := measures.plain_path(name)).is_long}
        for point in self.subject.points if long else ():
            for index in map(parameters.index, point.wrt):
                for values in STENCILS[settings.scheme].points(point.values, index, settings.step):
                    if not any(path.outside_domain(values) for path in long.values()):
                        for name in long:
                            with at_key("step"):
                                measures.checked(
                                    name,
                                    values,
                                    f"where this takes {parameters[index]} to {values[index]:g}, ",
                                )
                        yield values

    def _size_sample(self, path: StagedPath) -> None:
        steps = (
            1 if path.is_long else max(each.horizon or 1 for each in self.subject.measures.by_name.values())
        )
        self.part_samples = max(4 * PART_SAMPLES // (3 + steps), _FEWEST_PART_SAMPLES)
        self.columns: dict[str, Any] = {}
        if not path.is_long:
            return
        window = path.window
        self.part_samples = min(paths_per_part(path.steps), self.part_samples)
        self.settings = default_paths(self.settings, path.steps, window.steps if window else 1)
        count = "" if self.settings.target_error else f"{whole_design(self.settings).samples:,} "
        if window:
            self.columns = {"warm_up": window.warm_up, "window": window.steps}
        if window and window.warm_up:
            self.notes.append(
                f"{count}independent paths each take {window.warm_up:,} steps to forget their start, and are "
                f"then averaged over {window.steps:,}."
            )
        elif not window:
            self.notes.append(
                f"{count}paths are each followed to their end, about {path.steps:,} steps on average."
            )

    @property
    def _reweights(self) -> bool:
        """A long path's likelihood ratio would be all noise."""
        return self.settings.name == "lr" and not self.longest.is_long and self.subject.order == 1

    def _add(self, selector: Selector, point: Point) -> None:
        if self._reweights and point.at is not None:
            return self._add_reweighted(selector, point, point.at)
        moved = None if point.at is None else point.wrt[0]
        self.readings.wanted.append(selector.reading(None, self.readings, point.values))
        self.quantities.append(Quantity("mean", moved, point.at, self.columns, measure=selector.measure))
        firsts = {name: selector.first(point, name) for name in point.wrt}
        for name, decision in firsts.items():
            self._read(selector, decision, point, Quantity("derivative", name, point.at))
        for a, b in pairs(point.wrt) if self.subject.order == 2 else ():
            self._read(
                selector, selector.second(point, firsts[a], firsts[b]), point, second_quantity(a, b, point.at)
            )

    def _read(self, selector: Selector, decision: Decision, point: Point, quantity: Quantity) -> None:
        """A difference that `auto` falls back on is taken with smaller steps too."""
        self.decisions.append(decision)
        more = _FINER_STEPS[self.longest.is_long] if decision.step and self.settings.name == "auto" else 0
        for each in (decision, *(decision.finer(FINER ** (k + 1)) for k in range(more))):
            self.readings.wanted.append(selector.reading(each, self.readings, point.values))
            extra = {**(quantity.extra or {}), **self.columns, **({"step": each.step} if each.step else {})}
            own = replace(quantity, extra=extra, is_exact=each.is_zero, measure=selector.measure)
            self.quantities.append(replace(own, is_finer=each is not decision))

    def _add_reweighted(self, selector: Selector, point: Point, at: float) -> None:
        (name,), values = point.wrt, self.subject.model.values
        if not any((each.parameter, each.measure) == (name, selector.measure) for each in self.decisions):
            self.decisions.append(selector.first(Point(values, point.wrt), name))
        self.readings.wanted += self.readings.reweighted(
            selector.path, values, symbol(name), at, selector.baseline
        )
        self.quantities += [
            Quantity(each, name, at, measure=selector.measure) for each in ("mean", "derivative")
        ]

    def _tails_to_sample(self) -> Tails | None:
        """Where a result rests on events that plain samples miss, `auto` goes there and the others warn."""
        # A target's first rounds may be as small as a pilot.
        samples = None if self.settings.target_error else whole_design(self.settings).samples
        if not (tails := missed_tails(self.longest, self.readings, samples)):
            return None
        missed = listing(dict.fromkeys(x.name for x in compress(self.quantities, tails.is_missed)), most=3)
        if self.settings.name == "auto":
            tails.require_defined(missed)
            self.notes.append(f"the tails are sampled by importance, as rare events weigh on {missed}.")
            return tails
        remedy = "Use auto, which samples them by importance" if tails.is_defined else "Take far more samples"
        self.warnings.append(
            f"events too rare for this sample weigh on {missed}, so the error may be far above the standard "
            f"error. {remedy}."
        )
        return None
