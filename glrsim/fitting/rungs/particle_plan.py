"""What every fit by particles shares, whichever way its step was derived."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from glrsim.arrays import Floats
from glrsim.config import hidden as schema
from glrsim.config.fit import AutoSearch, RobbinsMonro, Search
from glrsim.config.limits import require_memory
from glrsim.data.dataset import Dataset
from glrsim.errors import InputError, listing
from glrsim.fitting.driver import describe_search, fit_auto
from glrsim.fitting.noisy import NoisySteps
from glrsim.fitting.pilot import Pilot
from glrsim.fitting.plan import Diagnosis, FitPlan, SeriesRung
from glrsim.fitting.policy import Effort
from glrsim.fitting.result import Fit
from glrsim.fitting.rungs.particle_guides import Guides
from glrsim.likelihood.particle.filtered import filter_tables
from glrsim.likelihood.particle.likelihood import ParticleLikelihood
from glrsim.likelihood.particle.passes import Derivation
from glrsim.streams import Stream


class ParticlePlan(FitPlan):
    rung: SeriesRung
    settings: schema.ParticleAuto
    options: Sequence[Derivation]  # for typical data; a pilot run takes the quietest

    def __init__(
        self, rung: SeriesRung, settings: schema.ParticleAuto, search: Search, guides: Guides
    ) -> None:
        super().__init__(rung, settings, search)
        self.guides, self.is_glr = guides, isinstance(settings, schema.ParticleGlr)
        self.may_guide = settings.name == "auto" and isinstance(search, AutoSearch)
        self._check_options()
        # Two generations of particles carry each state and score; a batch holds each input.
        carried = 2 + len(rung.model.states) + len(self.request.box.names)
        for key, width in (("particles", 2 * carried), ("samples", 2 * len(rung.model.inputs))):
            count = getattr(settings, key) or 0
            require_memory(8 * count * width, f"{count:,} {key}", f"Lower '{key}'.", (key,))

    def _check_options(self) -> None:
        settings = self.settings
        if getattr(settings, "max_samples", None):
            raise InputError("this model is fitted by particles. Set 'max_particles'.", ("max_samples",))
        if isinstance(self.search, RobbinsMonro):
            if self.search.growth:
                raise InputError("the filter's size is fixed under robbins_monro. Remove 'growth' from 'sa'.")
            needs = "a batch of inputs. Give its size as 'samples'"
            unused = (
                {} if settings.samples or self.is_glr else dict.fromkeys(("reuse", "redraw_below"), needs)
            )
        else:
            unused = dict.fromkeys(("reuse", "redraw_below"), "'sa: {method: robbins_monro}'")
            if not self.is_glr:
                unused["samples"] = "glr or robbins_monro. To fix this filter's size, set 'particles'"
        for key, needs in unused.items():
            if getattr(settings, key) != type(settings).model_fields[key].default:
                raise InputError(f"this goes with {needs}.", (key,))

    @property
    def rough(self) -> str:
        """The parameters that have no carried score."""
        return listing(each for each in self.options[0].wrt if each not in self.options[0].smooth)

    def options_for(self, data: Dataset) -> Sequence[Derivation]:
        return self.options

    def likelihoods(self, data: Dataset) -> list[ParticleLikelihood]:
        return self._likelihoods_near(data, self.request.start)

    def _likelihoods_near(self, data: Dataset, values: Floats) -> list[ParticleLikelihood]:
        options, parameters = self.options_for(data), self.request.parameters

        def guided(usual: Derivation, near: Floats) -> Derivation:
            return self.guides.best(usual, data, near)

        if not self.may_guide:
            return [ParticleLikelihood.of(each, parameters, data, self.settings.lag) for each in options]
        return [
            ParticleLikelihood.of(first, parameters, data, self.settings.lag, partial(guided, usual))
            for first, usual in {guided(each, values): each for each in options}.items()
        ]

    def quietest(self, data: Dataset, theta: Floats, stream: Stream) -> ParticleLikelihood:
        candidates = self._likelihoods_near(data, self.request.parameters.at(theta))
        chosen = Pilot(candidates, self.request.box, stream).quietest(theta).likelihood
        assert isinstance(chosen, ParticleLikelihood)
        return chosen

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        return fit_auto(
            self.problem(data), Effort(self.settings.particles, self.settings.max_particles), stream
        )

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        derivatives = self.quietest(data, fit.estimate, stream).filter.derivatives
        values, level = self.request.parameters.at(fit.estimate), self.request.settings.level
        tables = filter_tables(derivatives, values, data, level, stream)
        warnings = [
            f"the filtered state is empty from {self.rung.name_rows(data, np.array([row]))} on, where all of "
            f"{tables['filtered']['particles'][0]:,} weights vanished. Check that value."
            for row in np.flatnonzero(np.isnan(tables.get("filtered", {}).get("ess", [])))[:1]
        ]
        return Diagnosis(tables, warnings)

    @abstractmethod
    def method(self) -> str:
        """What the filter does, to complete "a particle filter that"."""

    @abstractmethod
    def derivation(self, latex: bool) -> Iterator[str]: ...

    def summary(self) -> str:
        jumps = f" The model jumps in {self.rough}, so that score is a central difference." * bool(self.rough)
        return f"a particle filter that {self.method()}.{jumps}"

    def explain(self, latex: bool) -> Iterator[str]:
        yield from self.derivation(latex)
        if self.may_guide and self.guides.choices:
            yield "  If few particles stay effective, a trial run solves the rows for other inputs instead."
        lag = f"a lag of {self.settings.lag}" if self.settings.lag else self.usual_lag()
        yield f"  The score has {lag}. {self.work()}"

    def usual_lag(self) -> str:
        return "a lag chosen by a pilot run"

    def work(self) -> str:
        return describe_search(self.settings.particles, "particles", NoisySteps.precision)
