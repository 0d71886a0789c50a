"""The shape of a fit, whatever its model: a rung of the likelihood ladder, and a plan for each estimator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.data.files.tables import checksum
from glrsim.data.source import DataSource
from glrsim.errors import InputError, NotApplicableError, RunError, listing
from glrsim.fitting.approximation import RatioScore, Score, TrackedScore, fit_by_steps
from glrsim.fitting.bounds import implied_box
from glrsim.fitting.driver import FitProblem, ImpossibleDataError, fit_auto, maximise
from glrsim.fitting.hints import Hints, ModelForm
from glrsim.fitting.inference import Errors
from glrsim.fitting.intervals import with_bootstrap_intervals, with_profile_intervals
from glrsim.fitting.options import FitKeys, Search, Stepping, TwoTimescale
from glrsim.fitting.policy import Effort
from glrsim.fitting.result import Arrays, Fit
from glrsim.fitting.robbins_monro import make_schedule, make_starts
from glrsim.fitting.two_timescale import ScoreTracker
from glrsim.likelihood.base import Likelihood, Objective, Parameters
from glrsim.model.printing import describe_model
from glrsim.model.process import Process
from glrsim.model.simulation import Simulator, why_not_repeated
from glrsim.numerics.box import Box
from glrsim.settings import EstimatorSettings
from glrsim.streams import Stream

REFIT_PRECISION = (
    0.1  # of the statistical error: enough for a bootstrap, whose spread it widens by half a percent
)


@dataclass(frozen=True)
class FitRequest:
    """What all the estimators of one fit share."""

    parameters: Parameters
    box: Box
    source: DataSource
    settings: FitKeys

    @property
    def start(self) -> Floats:
        """All the parameters' values there."""
        return self.parameters.at(self.box.start)


@dataclass(frozen=True)
class Diagnosis:
    """Tables that show a fitted model beside the data."""

    tables: dict[str, Arrays]
    warnings: list[str] = field(default_factory=list)


class Rung(ABC):
    """A model of one structure, checked for fitting. Building it raises InputError with the cause."""

    form: ClassVar[str]  # whose estimators it takes
    noun = "usable observations"
    skips_first: int  # how many of each subject's first rows are taken as given

    def __init__(self, request: FitRequest) -> None:
        self.request, self.notes = request, list[str]()
        if (count := self.count(request.source.layout)) <= len(request.box.names):
            raise InputError(
                f"{count} {self.noun} cannot fit {len(request.box.names)} parameters. Give more.", ("data",)
            )

    def count(self, data: Dataset) -> int:
        """Of the rows that the likelihood explains, each as often as it occurred."""
        rows = data.in_order(self.skips_first)
        rows = rows[~data.observed.is_missing[:, rows].all(0)]
        return len(rows) if data.weights is None else round(data.weights[rows].sum())

    def name_rows(self, data: Dataset, explained: Ints) -> str:
        """From their places among the rows that the likelihood steps through."""
        return data.name_rows(data.in_order(self.skips_first)[explained])

    def hints(self, data: Dataset) -> Hints:
        return Hints()

    @abstractmethod
    def prepare(self, settings: Any, search: Search) -> "FitPlan":
        """Raises NotApplicableError with the cause, and what to use instead."""

    @abstractmethod
    def describe(self, latex: bool) -> list[str]:
        """The model, for `glrsim explain`."""

    @abstractmethod
    def checksum(self, data: Dataset) -> str:
        """Of what the likelihood explains, which two fits must share to be compared."""

    @abstractmethod
    def replicas(self, data: Dataset, values: Floats) -> Callable[[Stream], Dataset]:
        """Draws data at these parameter values, with all that the fit takes as given kept."""

    @abstractmethod
    def why_impossible(self, error: ImpossibleDataError, data: Dataset) -> str:
        """The cause and the remedy, in the user's terms."""


class SeriesRung(Rung):
    """For a model in the expression language."""

    def __init__(self, model: Process, request: FitRequest) -> None:
        self.model, self.skips_first = model, model.given_rows
        self.model_form = form = ModelForm(model, request.parameters)
        box = replace(implied_box(model, request.box), thresholds=form.thresholds)
        super().__init__(
            replace(request, box=box, parameters=replace(request.parameters, scanned=form.scanned))
        )
        if request.settings.intervals == "bootstrap" and (
            why := why_not_repeated(model, request.source.layout)
        ):
            raise InputError(f"the bootstrap cannot copy these data, as {why}. Use profile.", ("intervals",))
        if self.skips_first:
            whose = "the" if request.source.layout.subjects is None else "each subject's"
            first = "first row" if self.skips_first == 1 else f"first {self.skips_first} rows"
            lags_covariate = any(not isinstance(of, int) for of, _ in model.recalled.values())
            cause = "a covariate is lagged" if lags_covariate else "the model fixes no 'initial'"
            self.notes.append(f"The fit conditions on {whose} {first}, as {cause}.")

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


class FitPlan(ABC):
    """One entry of `estimator` with its optimiser: checked, derived and ready for data."""

    has_loglik = explains_output = True

    def __init__(self, rung: Rung, settings: EstimatorSettings, search: Search) -> None:
        self.rung, self.request, self.settings, self.search = rung, rung.request, settings, search
        self.notes = list[str]()
        if isinstance(search, Stepping) and (box := self.request.box).thresholds:
            raise NotApplicableError(
                f"the likelihood jumps in {listing(np.array(box.names)[box.jumps])}, where no step along the "
                "score can find its maximum. Use 'sa: auto'."
            )

    @abstractmethod
    def likelihoods(self, data: Dataset) -> Sequence[Likelihood]:
        """Estimators of the likelihood that can be climbed."""

    @abstractmethod
    def summary(self) -> str:
        """One sentence on how the likelihood is estimated."""

    def explain(self, latex: bool) -> Iterable[str]:
        """The derivation and the work ahead."""
        return ()

    @abstractmethod
    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis: ...

    @property
    def errors(self) -> Errors:
        return getattr(self.settings, "errors", None) or self.request.settings.errors

    def problem(self, data: Dataset) -> FitProblem:
        return FitProblem(
            self.request.box,
            self.likelihoods(data),
            self.errors,
            partial(self.rung.name_rows, data),
            self.rung.hints(data),
        )

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        """Raises ImpossibleDataError."""
        return fit_auto(self.problem(data), Effort(), stream)

    def why_impossible(self, error: ImpossibleDataError, data: Dataset) -> str:
        return self.rung.why_impossible(error, data)

    def refit(self, data: Dataset, near: Floats, stream: Stream) -> Floats:
        """The estimate alone, to a tenth of its standard error."""
        return maximise(self.problem(data), Effort(precision=REFIT_PRECISION), stream, near)[1].theta

    def fit_with_intervals(self, data: Dataset, stream: Stream) -> Fit:
        """Raises RunError."""
        try:
            fit = self.fit(data, stream)
        except ImpossibleDataError as error:
            raise RunError(self.why_impossible(error, data)) from None
        settings, own = self.request.settings, stream.child("intervals")
        # A profile needs a likelihood, and a sandwich is for a model that is wrong.
        has_no_profile = not self.has_loglik or self.errors == "sandwich"
        if settings.intervals == "wald" or (settings.intervals == "auto" and has_no_profile):
            return fit
        if settings.intervals != "bootstrap":
            return with_profile_intervals(fit, settings.level, only_if_skewed=settings.intervals == "auto")
        draw = self.rung.replicas(data, self.request.parameters.at(fit.estimate))

        def refit(number: int) -> Floats:
            return self.refit(draw(own.child("data", number)), fit.estimate, own.child("fit", number))

        return with_bootstrap_intervals(fit, refit, settings.resamples, settings.level)

    def fit_by_steps(
        self,
        problem: FitProblem,
        objective_at: Callable[[int, int], Objective],
        reference: Effort,
        stream: Stream,
    ) -> Fit:
        """By the fixed steps that `sa` asks for."""
        search = self.search
        assert isinstance(search, Stepping)

        def new_score() -> Score:
            if isinstance(search, TwoTimescale):
                return TrackedScore(
                    ScoreTracker(search.tracking_exponent, search.tracking_gain), search.gain is None
                )
            return RatioScore()

        starts = make_starts(search.starts, problem.box, stream.child("starts"))
        return fit_by_steps(
            problem, objective_at, new_score, make_schedule(search, problem.box), starts, reference, stream
        )


def require_whole_subjects(data: Dataset, skipped: int) -> None:
    """Raises InputError unless each subject's explained rows have one weight."""
    if data.weights is None:
        return
    rows = data.in_order(skipped)
    same = True if data.subjects is None else np.diff(data.subjects[rows]) == 0
    for row in rows[1:][same & (np.diff(data.weights[rows]) != 0)][:1]:
        raise InputError(
            "with a hidden state a row cannot occur on its own, only with its whole subject. Give all the "
            "rows of a subject one weight.",
            place=data.place(row),
        )


def impossible_count(data: Dataset, row: int) -> InputError:
    """The error for a value that a discrete output never takes."""
    value = listing(f"{x:g}" for x in data.values[:, row])
    message = f"the model's output is discrete, and cannot be {value}."
    return InputError(f"{message} Correct the row, or leave it out with 'where'.", place=data.place(row))
