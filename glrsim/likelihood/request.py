"""A model with its data and its free parameters: what all the estimators of one fit share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.data.files.tables import checksum
from glrsim.data.source import DataSource
from glrsim.errors import InputError, Refusal, at_key
from glrsim.inference.likelihood import Hints, Parameters
from glrsim.inference.options import FitKeys, make_box, read_ties
from glrsim.inference.ties import Ties, with_ties
from glrsim.likelihood.hints.bounds import implied_box
from glrsim.likelihood.hints.form import ModelForm
from glrsim.likelihood.options import FitSettings
from glrsim.likelihood.series.dynamics import Dynamics, split_dynamics
from glrsim.models.base import Model
from glrsim.models.groups import scope_of_parameters
from glrsim.models.process.definition import Process
from glrsim.models.process.printing import describe_model
from glrsim.models.process.simulation import Simulator, why_not_repeated
from glrsim.streams import Stream
from glrsim.symbolic.expressions import Scope


class FitRequest(ABC):
    """Building it raises InputError with the cause."""

    form: str  # whose estimators and methods it takes
    has_factors = False  # effects that tie the subjects together
    has_many_levels = False  # of parameters with `each`, which the model holds in compact form
    noun = "usable observations"
    skips_first: int  # how many of each subject's first rows are taken as given

    def __init__(
        self, model: Model, source: DataSource, settings: FitKeys, scope: Scope | None = None
    ) -> None:
        self.model, self.source, self.settings, self.notes = model, source, settings, list[str]()
        for name in model.references & settings.fit.keys():
            raise InputError(
                "this level is the reference, which stays at its value. Remove it.", ("fit", name)
            )
        values = {name: x for name, x in model.parameters.items() if name not in model.references}
        self.box = box = make_box(entries := settings.free(values), values)
        free = np.array([list(model.parameters).index(name) for name in box.names])
        self.parameters = Parameters(model.parameter_symbols, model.values, free)
        self.start = self.parameters.at(box.start)  # of all the parameters
        self.scope: Scope = scope or scope_of_parameters(model.parameters, model.groups)
        self.box, self.ties = with_ties(box, read_ties(entries, values, self.scope), self.parameters)
        if self.ties and not settings.has_prior:
            self.box = replace(self.box, ties=Ties(self.ties, self.parameters))
        if (count := self.count(source.layout)) <= len(free) * (not settings.has_prior):
            raise InputError(f"{count} {self.noun} cannot fit {len(free)} parameters. Give more.", ("data",))

    def explained(self, data: Dataset) -> Ints:
        """The rows that the likelihood steps through."""
        return data.in_order(self.skips_first)

    def count(self, data: Dataset) -> int:
        """Of the rows that the likelihood explains, each as often as it occurred."""
        rows = self.explained(data)
        rows = rows[~data.observed.is_missing[:, rows].all(0)]
        return len(rows) if data.weights is None else round(data.weights[rows].sum())

    def hints(self, data: Dataset) -> Hints:
        return Hints()

    @abstractmethod
    def describe(self, latex: bool) -> list[str]:
        """The model, for `glrsim explain`."""

    @abstractmethod
    def checksum(self, data: Dataset) -> str:
        """Of what the likelihood explains, which two fits must share to be compared."""

    @abstractmethod
    def replicas(self, data: Dataset, values: Floats) -> Callable[[Stream], Dataset]:
        """Draws data at these parameter values, with all that the fit takes as given kept."""


class ProcessRequest(FitRequest):
    """For a model in the expression language. `typical` are the data, or some like those to be simulated."""

    model: Process

    def __init__(
        self,
        model: Process,
        source: DataSource,
        settings: FitSettings,
        typical: Dataset | None = None,
        varying: Sequence[sp.Symbol] = (),
        scope: Scope | None = None,
    ) -> None:
        self.skips_first, self.varying = model.given_rows, varying
        super().__init__(model, source, settings, scope)
        self.model_form = form = ModelForm(model, self.parameters)
        self.box = replace(implied_box(model, self.box), thresholds=form.thresholds)
        self.parameters = replace(self.parameters, scanned=form.scanned)
        if settings.intervals == "bootstrap" and (why := why_not_repeated(model, source.layout)):
            raise InputError(f"the bootstrap cannot copy these data, as {why}. Use profile.", ("intervals",))
        if self.skips_first:
            whose = "the" if source.layout.subjects is None else "each subject's"
            first = "first row" if self.skips_first == 1 else f"first {self.skips_first} rows"
            lags_covariate = any(not isinstance(of, int) for of, _ in model.recalled.values())
            cause = "a covariate is lagged" if lags_covariate else "the model fixes no 'initial'"
            self.notes.append(f"The fit conditions on {whose} {first}, as {cause}.")
        with at_key("data"):
            self.typical = typical or source.sample(Stream(0))
        # One simulated data set may happen to have no censored row.
        self.may_censor = bool(source.draw and settings.data.censored)
        is_hidden = model.states or model.per_subject or (model.lags and not self._recalls_only())
        self.form, self.has_factors = "hidden" if is_hidden else "expression", bool(model.factors)
        self.has_many_levels = any(each.is_compact for each in model.groups)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "typical": None}  # only building needs it

    def of_rows(
        self, model: Process, typical: Dataset, varying: Sequence[sp.Symbol] = ()
    ) -> "ProcessRequest":
        """For a model that stands for this one, with hidden values as covariates that are `varying`."""
        assert isinstance(self.settings, FitSettings)
        return ProcessRequest(model, self.source, self.settings, typical, varying, self.scope)

    def gaps(self) -> list[Ints]:
        """For each output, the empty or inexact rows that another row follows."""
        earlier = self.typical.pairs[0]
        return [earlier[np.isnan(own[earlier])] for own in self.typical.values]

    @cached_property
    def dynamics(self) -> Dynamics | Refusal:
        return self.split()

    def split(self, conditions_on_start: bool = False) -> Dynamics | Refusal:
        complete = [k for k, gaps in enumerate(self.gaps()) if not (len(gaps) or self.may_censor)]
        parameters = self.parameters
        return split_dynamics(
            self.model, parameters.wrt, complete, conditions_on_start, parameters.scanned, self.varying
        )

    def _recalls_only(self) -> bool:
        """Whether all that is carried stands in earlier rows."""
        x = self.dynamics
        return isinstance(x, Dynamics) and not (x.hidden or x.moving or x.parts or x.is_solved)

    def hints(self, data: Dataset) -> Hints:
        return self.model_form.hints(data)

    def describe(self, latex: bool) -> list[str]:
        return describe_model(self.model, latex)

    def checksum(self, data: Dataset) -> str:
        parts = [data.values[0] if len(data.values) == 1 else data.values.T]
        if data.window or (np.isnan(data.values) & ~data.observed.is_missing).any():
            parts += [*data.observed, *data.limits]
        if data.weights is not None and (data.weights != 1).any():
            parts.append(data.weights)
        return checksum(*parts)

    def replicas(self, data: Dataset, values: Floats) -> Callable[[Stream], Dataset]:
        return partial(Simulator(self.model.with_values(values)).like, data)
