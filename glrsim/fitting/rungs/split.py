"""A model that carries something, split by what its data determine."""

from functools import cached_property

import numpy as np

from glrsim.data.dataset import Dataset
from glrsim.derive.recursion import Dynamics, split_dynamics
from glrsim.errors import at_key, listing
from glrsim.fitting.driver import ImpossibleDataError
from glrsim.fitting.plan import FitRequest, SeriesRung
from glrsim.likelihood.options import FitSettings
from glrsim.model.process import Process
from glrsim.streams import Stream


class SplitRung(SeriesRung):
    form = "hidden"

    def __init__(self, model: Process, request: FitRequest) -> None:
        super().__init__(model, request)
        source, settings = request.source, request.settings
        assert isinstance(settings, FitSettings)
        with at_key("data"):
            self.typical = data = source.sample(Stream(0)) if source.draw else source.layout
        # One simulated data set may happen to have no censored row.
        self.may_censor = bool(source.draw and settings.data.censored)
        earlier = data.pairs[0]
        self.gaps = [earlier[np.isnan(own[earlier])] for own in data.values]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "typical": None}  # only building needs it

    @cached_property
    def dynamics(self) -> Dynamics:
        return self.split()

    def split(self, conditions_on_start: bool = False) -> Dynamics:
        """Raises NotApplicableError."""
        complete = [k for k, gaps in enumerate(self.gaps) if not (len(gaps) or self.may_censor)]
        parameters = self.request.parameters
        return split_dynamics(self.model, parameters.wrt, complete, conditions_on_start, parameters.scanned)

    @property
    def recalls_only(self) -> bool:
        """Whether all that is carried stands in earlier rows."""
        if self.model.states or self.model.per_subject:
            return False
        dynamics = self.dynamics
        return not (dynamics.hidden or dynamics.moving or dynamics.parts or dynamics.is_solved)

    def why_impossible(self, error: ImpossibleDataError, data: Dataset) -> str:
        point = listing(
            f"{name} = {x:g}" for name, x in zip(self.request.box.names, error.theta, strict=True)
        )
        row = self.name_rows(data, error.estimates.bad_rows[:1])
        return (
            f"the likelihood is zero or undefined at {row} with {point}, and no other value tried did "
            "better. Check that row against what the model can produce. Otherwise look for an sd that is not "
            "above 0, a chance outside 0 to 1, a state that explodes or an output that the others determine, "
            "and change the model, the start or the bounds."
        )
