"""`task: posterior`: the parameters' law, given a prior and data."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import sympy as sp
from scipy import special

from glrsim.arrays import Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.data.reading import DataReader
from glrsim.errors import InputError, LateRefusalError, RunError
from glrsim.inference.pilot import Pilot
from glrsim.inference.posterior.coordinates import Reference, coordinates_of
from glrsim.inference.posterior.prior import read_prior
from glrsim.inference.posterior.sampler import Goal, Sample, sample, updated
from glrsim.inference.posterior.survey import RuledOutError, Survey, survey
from glrsim.inference.posterior.target import Clock, Target
from glrsim.inference.result import Fit
from glrsim.likelihood.method import Method
from glrsim.likelihood.options import ChainPosteriorSettings, PosteriorSettings
from glrsim.likelihood.request import FitRequest
from glrsim.limits import require_listable
from glrsim.models.process.definition import Process
from glrsim.prediction.base import Fitted
from glrsim.streams import Stream
from glrsim.symbolic.nodes import symbol, symbols_in
from glrsim.symbolic.printing import show
from glrsim.tasks.base import Outcome, Summary, Tables, Unit, UnitStreams
from glrsim.tasks.fit import FitTask
from glrsim.tasks.posterior_tables import central, chain_tables, plain_draws, posterior_tables
from glrsim.tasks.prior_from import EarlierPosterior, prior_table

_MASS_POINTS = 2**12  # from which the prior's mass within its bounds is found
_EXPECTED_EVALUATIONS = 2_000
_PRIOR_POINTS, _MOST_SHOWN, _BARS = 2**15, 12, 50  # for a figure


class PosteriorTask(FitTask):
    """Each chain is a unit."""

    settings: PosteriorSettings | ChainPosteriorSettings

    def __init__(
        self,
        settings: PosteriorSettings | ChainPosteriorSettings,
        folder: Path,
        reader: DataReader | None = None,
    ) -> None:
        self.earlier: EarlierPosterior | None = settings.prior_from
        if self.earlier:
            settings, reader = self.earlier.continued(settings, folder)
        super().__init__(settings, folder, reader)
        request, box = self.request, self.box
        self.prior = read_prior(settings.prior, box, request.ties, request.scope, request.model.parameters)
        self._surveys: dict[tuple[str, Stream], Survey] = {}
        if not np.isfinite(self.reference.weighted(256, Stream(0))[1]).any():
            raise InputError(
                "these laws have no mass within the bounds. Widen the bounds, or move the laws.", ("prior",)
            )
        if self.earlier:
            self.earlier.require_values(request.model.parameters, box.names)
            self.checksums = {**self.checksums, **self.earlier.checksums}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_surveys": {}}

    @property
    def start(self) -> dict[sp.Symbol, float]:
        return dict(zip(self.request.parameters.wrt, self.box.start.tolist(), strict=True))

    @property
    def reference(self) -> Reference:
        return Reference(coordinates_of(self.prior), self.start)

    def units(self) -> list[Unit]:
        require_listable(len(units := super().units()) * self.settings.chains)
        return [replace(each, part=k + 1) for each in units for k in range(self.settings.chains)]

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        settings, plan, began = self.settings, self.plans[unit.estimator], time.perf_counter()
        data, clock = self.source.sample(streams.data), Clock(_EXPECTED_EVALUATIONS, settings.chains)
        goal = Goal(settings.precision * np.sqrt(settings.chains), settings.draws, plan.effort)
        found, surveyed = self._updated(plan, data, unit, goal, clock)
        if not found:
            located = self._survey(unit.estimator, data, clock, streams.data.child("survey"))
            found = sample(located, goal, clock, streams.own)
            found = replace(found, log_mass=found.log_mass - self._log_prior_mass(streams.own))
            surveyed = len(data) * (len(located.modes) == 1 and found.method == "importance sampling")
        draws = found.population.draws(settings.draws, streams.own.child("draws").generator())
        tables, warnings = chain_tables(found, draws, self.box.names), list[str]()
        tables["chains"] |= {
            "surveyed_rows": [surveyed],
            "evaluations": [clock.count],
            "seconds": [time.perf_counter() - began],
            "observations": [self.request.count(data)],
            "data_checksum": [self.request.checksum(data)],
        }
        if unit.part == 1:
            fit = self._as_fit(plan, data, draws, streams.own)
            shown = self.after(
                unit, fit, Fitted(data, fit.estimate, np.diag(fit.std_error**2), False, draws), streams
            )
            tables, warnings = tables | shown.tables, shown.warnings
            tables["priors"] = prior_table(settings)
        return Outcome(tables, warnings)

    def _survey(self, label: str, data: Dataset, clock: Clock, stream: Stream) -> Survey:
        """The same for all the chains, which share it if they run in one process."""
        if (label, stream) not in self._surveys:
            plan = self.plans[label]
            problem = plan.problem(data)
            try:
                found = survey(
                    self._target(plan, data, clock, stream), self.start, problem.hints, self.box, stream
                )
            except RuledOutError as error:
                raise LateRefusalError(self._why_ruled_out(plan, data, error), ("prior",)) from None
            self._surveys = {(label, stream): found}
        return self._surveys[label, stream]

    def _target(self, plan: Method, data: Dataset, clock: Clock, stream: Stream) -> Target:
        likelihood, *others = candidates = plan.likelihoods(data)
        if others:
            with np.errstate(all="ignore"):
                likelihood = Pilot(candidates, self.box, stream).quietest(self.box.start).likelihood
        is_smooth = not (likelihood.is_bumpy or likelihood.rough.any() or self.box.thresholds)
        target = Target(
            coordinates_of(self.prior), likelihood, stream, clock, is_smooth, self.request.count(data)
        )
        return replace(target, samples=plan.effort.samples or target.samples)

    def _why_ruled_out(self, plan: Method, data: Dataset, error: RuledOutError) -> str:
        parameters, heights = error.target.space(error.points)
        bad = [error.target.objective(theta, False).bad_rows for theta in parameters[heights > -np.inf]]
        rows = plan.name_rows(data, min(bad, key=len)) if bad else "the data"
        return (
            f"the prior rules out the data: the model cannot give {rows} at any value tried that it allows. "
            "Widen "
            "the prior and the bounds, or check those values."
        )

    def _log_prior_mass(self, stream: Stream) -> float:
        """Within its bounds. An improper prior has no evidence."""
        if not self.prior.is_proper:
            return np.nan
        log_weights = self.reference.weighted(_MASS_POINTS, stream.child("prior"))[1]
        return float(special.logsumexp(log_weights) - np.log(_MASS_POINTS))

    def _updated(
        self, plan: Method, data: Dataset, unit: Unit, goal: Goal, clock: Clock
    ) -> tuple[Sample | None, int]:
        """By weighing the earlier draws with the new rows, where that serves; and the rows last surveyed."""
        if not self.earlier or not (stored := self.earlier.chain(unit.part, self.box.names)):
            return None, 0
        (earlier, surveyed), known = stored, len(self.earlier.data)
        context = rows_behind(self.request, data, known)
        # A mode that was negligible, or that no search found, may have risen.
        if len(data) > 2 * surveyed or 2 * len(context) > known:
            return None, 0
        gains, parts = (
            np.zeros(len(earlier.population.groups)),
            [(1, np.append(context, np.arange(known, len(data)))), (-1, context)],
        )
        for sign, part in ((sign, data.excerpt(rows)) for sign, rows in parts if len(rows)):
            if self.request.count(part):
                target = self._target(plan, part, clock, Stream(0))
                trial = target.space.point_at(
                    dict(zip(self.start, earlier.population.parameters[0], strict=True))
                )
                if (
                    target.likelihood.is_bumpy
                    or target.precise_at(trial[None], goal.precision, goal.effort).offset > 1e-4
                ):
                    return None, 0
                gains = gains + sign * target.logliks(earlier.population.parameters)
        return updated(earlier, gains, goal), surveyed

    def _as_fit(self, plan: Method, data: Dataset, draws: Floats, stream: Stream) -> Fit:
        """At a central draw, for the checks that fits get. Raises RunError."""
        spreads, theta = draws.std(0), central(draws)
        fit = Fit(
            theta,
            spreads,
            0 * spreads,
            np.nan,
            np.nan,
            True,
            None,
            [],
            covariance=np.atleast_2d(np.cov(draws.T)),
        )
        if reason := plan.why_invalid(data, self.request.parameters.at(theta)):
            raise RunError(f"within the posterior, {reason}.")
        for cause in filter(None, (grid.why_moved(fit) for grid in self.grid_checks(plan, data, stream))):
            raise LateRefusalError(cause, ("data",))
        return fit

    def densities(self, draws: Floats, stream: Stream) -> pd.DataFrame:
        """Of the first parameters, under the posterior and under a prior that no flat one bears on."""
        parameters, log_weights = self.reference.weighted(_PRIOR_POINTS, stream)
        space, tables = coordinates_of(self.prior), []
        flat = set(np.array(space.z)[space.is_flat])
        for k, name in enumerate(self.box.names[:_MOST_SHOWN]):
            low, high = np.quantile(draws[:, k], [0.002, 0.998])
            edges = np.linspace(1.15 * low - 0.15 * high, 1.15 * high - 0.15 * low, _BARS + 1)
            posterior, prior = (
                np.histogram(values[weights > 0, k], edges, weights=weights[weights > 0])[0] / np.diff(edges)
                for values, weights in (
                    (draws, np.full(len(draws), 1 / len(draws))),
                    (parameters, special.softmax(log_weights)),
                )
            )
            prior = np.nan if symbols_in(space.at_score.get(symbol(name), sp.S.Zero)) & flat else prior
            tables.append(
                pd.DataFrame(
                    {
                        "parameter": name,
                        "at": (edges[1:] + edges[:-1]) / 2,
                        "posterior": posterior,
                        "prior": prior,
                    }
                )
            )
        return pd.concat(tables, ignore_index=True)

    def summarise(self, tables: Tables) -> Summary:
        own, warnings = posterior_tables(
            tables, self.box.names, self.derived, self.source.truth, self.settings
        )
        found = super().summarise(own)
        return Summary(
            found.tables | {"draws": plain_draws(found.tables["draws"])}, [*warnings, *found.warnings]
        )

    def explain(self, latex: bool) -> str:
        settings, rows = self.settings, self.request.count(self.source.layout)
        lines = [
            *self.request.describe(latex),
            "",
            f"Posterior from {rows:,} {self.request.noun.removeprefix('usable ')}, with the prior:",
        ]
        lines += [f"  {name} ~ {text}" for name, text in settings.prior.items()]
        lines += [
            "within:",
            *self.box.describe(),
            *(f"  {x.parameter} {'≥≤'[x.side > 0]} {show(x.limit, latex)}" for x in self.request.ties),
        ]
        lines.append(
            f"{settings.chains} chains run until each mean's error is under {settings.precision:.1%} of its "
            "spread."
        )
        return "\n".join(
            [*lines, *(f"\nEstimator {label}: {plan.summary()}" for label, plan in self.plans.items())]
        )


def rows_behind(request: FitRequest, data: Dataset, known: int) -> Ints:
    """Those of the first `known` rows on which the likelihood of the later ones rests."""
    model, subjects = request.model, data.levels_of(None)
    if request.has_factors:
        return np.arange(known)
    own = np.flatnonzero(np.isin(subjects[:known], subjects[known:]))
    if not isinstance(model, Process) or request.form != "expression":
        return own
    back = max((back for _, back in model.recalled.values()), default=0)
    lengths = np.bincount(subjects[:known])
    last = own[data.positions[own] >= lengths[subjects[own]] - back]
    return own if np.isnan(data.values[:, last]).any() else last
