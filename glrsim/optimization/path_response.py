"""Means of measures of a process, derived once and then estimated at any parameter values."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import NotApplicableError, RunError, listing
from glrsim.gradients.options import PathKeys, SamplingSettings, SensitivitySettings
from glrsim.gradients.paths.choice import best_trial
from glrsim.gradients.paths.decision import Decision, explain_decision
from glrsim.gradients.paths.importance import Tails
from glrsim.gradients.paths.measured import Point
from glrsim.gradients.paths.measures import Measures
from glrsim.gradients.paths.readings import Readings, missed_tails
from glrsim.gradients.paths.selection import Selector
from glrsim.gradients.paths.whole_numbers import require_fractional
from glrsim.models.process.path import StagedPath, Window
from glrsim.models.process.printing import describe_model
from glrsim.numerics.averaging import Integrand
from glrsim.numerics.common_numbers import CommonSample
from glrsim.optimization.response import Response, Statistic
from glrsim.settings import validate
from glrsim.streams import Stream
from glrsim.symbolic.nodes import symbol

_PREFERRED = ("ipa", "conditional")  # whose variance stays small as the parameters move far
_BIASED = (
    "no unbiased estimator applies to '{}', so its derivative is a finite difference, whose bias is not in "
    "the standard error."
)
_GROUPS, _LONG_PATHS = 16, 256  # of the run that sizes the errors, against which rare branches are weighed
_SHORTEST_WINDOW = 256  # steps; the warm-up may grow far beyond what the start needs


class PathResponse(Response):
    """Of statistics that are means. The estimators are chosen at the values in `settings`."""

    def __init__(
        self,
        settings: SensitivitySettings,
        statistics: Sequence[Statistic],
        wrt: Sequence[str],
        estimator: SamplingSettings,
    ) -> None:
        self.measures = [_measures(settings, each) for each in statistics]
        self.model = self.measures[0].model
        self.parameters, point = self.model.parameters, Point(self.model.values, tuple(wrt))
        self.places = [list(self.parameters).index(name) for name in wrt]
        self.tails: tuple[Tails, Floats] | None = None  # and the values at which they were found
        self.exprs = [
            expr
            for each in self.measures
            for stage in each.plain_path(None).stages
            for expr in (stage.reward, *stage.moves, *(x for own in stage.inputs for x in own.law.arguments))
        ]
        self.selectors, self.decisions = [], []
        for each in self.measures:
            require_fractional(each.plain_path(None), point.values, wrt)
            self.selectors.append(
                selector := Selector(estimator, partial(each.path, None, points=[point.values]), None)
            )
            self.decisions.append([_decide(selector, point, name) for name in wrt])
        every = [each for own in self.decisions for each in own]
        self.is_smooth = all(each.trial and each.trial.method == "ipa" for each in every)
        self.passes = len(self._readings(point.values).passes)
        self.steps = max(_with_window(each.path, self._window()).steps for each in self.selectors)
        said = [*(each.warnings for each in self.measures), *(each.corners for each in self.selectors)]
        said += [[_BIASED.format(each.parameter)] for each in every if each.step and estimator.name == "auto"]
        self.warnings = list(dict.fromkeys(text for own in said for text in own))

    def estimate(self, values: Floats, sample: CommonSample) -> Floats:
        means = sample.means(self._integrand(values))
        if not np.isfinite(means).all():
            raise RunError("the measure or its derivative is not finite for some draws.")
        return means.reshape(sample.groups, len(self.measures), -1)

    def reaching_tails(self, values: Floats, paths: int) -> "PathResponse | None":
        readings = self._checked_readings(values)
        names = [f"the mean of {x.describe(None, False)}" for x in self.measures]
        longest = max((each.path for each in self.selectors), key=lambda path: (path.is_long, path.steps))
        if longest.is_long:
            sample = CommonSample(_GROUPS, _LONG_PATHS // _GROUPS, Stream(0, ("pilot",)), sobol=False)
            errors = self.estimate(values, sample)[:, :, 0].std(0) * (sample.size / paths) ** 0.5
            means = readings.wanted[:: 1 + len(self.places)]
            readings.require_no_rare_branch(zip(means, names, errors, strict=True), paths, sample.stream)
            return None
        tails = missed_tails(longest, readings, paths)
        # Events that move only a slope, and that by less than the value shows, leave an optimum where it is.
        if not tails or not (is_missed := tails.is_missed[:: 1 + len(self.places)]).any():
            return None
        tails.require_defined(listing(compress(names, is_missed), most=3))
        found = copy(self)
        found.tails = tails, values
        return found

    def _integrand(self, values: Floats) -> Integrand:
        readings = self._checked_readings(values)
        if not self.tails:
            return readings.integrand()
        # Each value's centre moves along its slopes' centres, so that the slopes remain its derivatives.
        tails, origin = self.tails
        centres = tails.centres.reshape(len(self.measures), -1).copy()
        centres[:, 0] += centres[:, 1:] @ (values - origin)[self.places]
        return replace(tails, centres=centres.ravel()).weighted(readings.integrand(stretched=True))

    def _checked_readings(self, values: Floats) -> Readings:
        readings = self._readings(values)
        for each in readings.passes:
            if each.path and (what := each.path.outside_domain(each.values)):
                raise RunError(f"{what} is not above 0.")
        window = self._window(values)
        readings.passes = [replace(x, path=x.path and _with_window(x.path, window)) for x in readings.passes]
        return readings

    def describe(self, latex: bool) -> Iterator[str]:
        yield from describe_model(self.model, latex)
        for measures, selector, decisions in zip(self.measures, self.selectors, self.decisions, strict=True):
            yield from ("", f"The mean of {measures.describe(None, latex)}")
            for each in decisions:
                yield from explain_decision(each, selector.differences, latex)

    def _readings(self, values: Floats) -> Readings:
        readings = Readings()
        for selector, decisions in zip(self.selectors, self.decisions, strict=True):
            readings.wanted += [selector.reading(each, readings, values) for each in (None, *decisions)]
        return readings

    def _window(self, values: Floats | None = None) -> Window | None:
        """For all steady measures. Only the warm-up depends on the values."""
        paths = [each.path for each in self.selectors if each.path.window]
        if not paths:
            return None
        from glrsim.gradients.paths.warm_up import window_at  # imports Numba, which is slow

        windows = [x for each in paths if (x := each.window if values is None else window_at(each, values))]
        steps = max(_SHORTEST_WINDOW, *(each.steps for each in windows))
        return Window(max(each.warm_up for each in windows), steps, any(each.is_tapered for each in windows))


def _with_window(path: StagedPath, window: Window | None) -> StagedPath:
    return replace(path, window=window) if path.window else path


def _measures(settings: SensitivitySettings, statistic: Statistic) -> Measures:
    assert statistic.kind == "mean"
    keys = validate(
        PathKeys, {"horizon": settings.horizon, "until": settings.until, "measure": statistic.measure}
    )
    return Measures(settings.model, keys, {None: statistic.outer} if statistic.outer else None)


def _decide(selector: Selector, point: Point, name: str) -> Decision:
    is_free = selector.settings.name == "auto" and not selector.vectors.choice(point.values, name, point.wrt)
    for method in _PREFERRED if is_free else ():
        with suppress(NotApplicableError):
            return Decision(name, None, best_trial(selector.path, point.values, symbol(name), method))
    return selector.first(point, name)
