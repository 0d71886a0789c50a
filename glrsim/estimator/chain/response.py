"""A chain's statistics as functions of its parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from glrsim.arrays import Floats
from glrsim.config.chain_tasks import ChainMeasureSpec, ChainSensitivitySettings
from glrsim.config.settings import validate
from glrsim.errors import NotApplicableError
from glrsim.estimator.chain.law import ChainMeasurable
from glrsim.estimator.chain.measured import MeasuredChain
from glrsim.estimator.curves.response import LawResponse
from glrsim.estimator.curves.source import NoExactLawError
from glrsim.estimator.response import Statistic
from glrsim.model.chain.build import build_chain, read_measures
from glrsim.model.chain.printing import chain_notes
from glrsim.model.expressions import symbol
from glrsim.streams import Stream

_PILOT_PATHS = 64
_TRACED_EVENT, _RUN_OVERHEAD = 10, 20_000  # what a long run costs, in steps of a compiled path


class ChainResponse(LawResponse):
    def __init__(
        self,
        settings: ChainSensitivitySettings,
        statistics: Sequence[Statistic],
        wrt: Sequence[str],
        estimator: Any,
    ) -> None:
        if getattr(estimator, "importance", None):
            raise NotApplicableError("a search moves the parameters itself. Remove this.", ("importance",))
        chain, specs = (
            build_chain(settings.model),
            [validate(ChainMeasureSpec, x.measure) for x in statistics],
        )
        named = settings.model_copy(update={"measure": {str(specs.index(spec)): spec for spec in specs}})
        own = {
            name: ChainMeasurable(
                MeasuredChain(chain, replace(measure, key=("measure",)), settings.max_events, in_pieces=True)
            )
            for name, measure in read_measures(chain, named).items()
        }
        super().__init__([own[str(specs.index(spec))] for spec in specs], statistics, wrt, estimator)
        subjects = [each.subject for each in own.values()]
        self.exprs = [
            *(move.weight for move in chain.moves),
            *(argument for clock in chain.clocks for argument in clock.arguments),
            *(expr for each in subjects for expr in (each.measure.final, each.measure.integral)),
            *(outer for outer in self.outers if outer is not None),
        ]
        self.notes = chain_notes(subjects[0].space)
        self.steps = 1.0 if self.is_exact else max(map(_events, subjects))

    def exact_mean(self, subject: ChainMeasurable, values: Floats, is_optional: bool) -> Floats:
        own = subject.subject
        if is_optional and not (own.measure.is_steady or own.is_small):
            raise NoExactLawError("simulating is quicker")
        return own.exact_mean(values, tuple(map(symbol, self.wrt)))


def _events(subject: MeasuredChain) -> float:
    """In a typical path."""
    if subject.measure.is_steady:
        runs = subject.runs.within(0)
        return _TRACED_EVENT * (runs.warm_up + runs.length) * runs.rate + _RUN_OVERHEAD
    paths = subject.simulator(subject.chain.values).paths(Stream(0, ("pilot",)).generator(), _PILOT_PATHS)
    return max(paths.events / _PILOT_PATHS, 1.0)
