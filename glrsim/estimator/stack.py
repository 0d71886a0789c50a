"""The plans of several named measures as one, on the same random numbers."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.estimator.plan import EstimatePlan, SampledPlan, SolvedPlan
from glrsim.sampling.averaging import Chunk, Integrand
from glrsim.streams import Stream


def stacked_plan(plans: Mapping[str | None, Any]) -> EstimatePlan:
    """They are all sampled, or all solved. The one measure of a config that names none has the name None."""
    if None in plans:
        return plans[None]
    return (_SampledStack if isinstance(next(iter(plans.values())), SampledPlan) else _SolvedStack)(plans)


class _Stack(EstimatePlan):
    def __init__(self, plans: Mapping[str | None, Any]) -> None:
        self.plans = plans
        own = [replace(each, measure=name) for name, plan in plans.items() for each in plan.quantities]
        super().__init__(
            max(plans.values(), key=lambda x: getattr(x.settings, "samples", 0) or 0).settings, own
        )
        self.part_samples = min(plan.part_samples for plan in plans.values())
        self.notes, self.warnings = self._gathered("notes"), self._gathered("warnings")

    def _gathered(self, kind: str) -> list[str]:
        """What holds for some measures only says for which."""
        texts = {name: getattr(plan, kind) for name, plan in self.plans.items()}
        return list(
            dict.fromkeys(
                text if all(text in other for other in texts.values()) else f"for {name}, {text}"
                for name, own in texts.items()
                for text in own
            )
        )

    def explain(self, latex: bool) -> Iterator[str]:
        for name, plan in self.plans.items():
            yield f"  For {name}:"
            yield from (f"  {line}" for line in plan.explain(latex))


class _SolvedStack(_Stack, SolvedPlan):
    def solve(self) -> Floats:
        return np.concatenate([plan.solve() for plan in self.plans.values()])


class _SampledStack(_Stack, SampledPlan):
    def integrand(self, stream: Stream) -> Integrand:
        parts = [plan.integrand(stream) for plan in self.plans.values()]

        def values(chunk: Chunk) -> Floats:
            copies = [chunk if part.dimensions else deepcopy(chunk) for part in parts[1:]]
            return np.vstack([part.values(x) for part, x in zip(parts, [chunk, *copies], strict=True)])

        return Integrand(values, max(x.dimensions for x in parts), min(x.chunk for x in parts))
