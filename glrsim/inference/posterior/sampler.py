"""One independent run: a mixture is fitted to the posterior, and proposes until the means are precise.

The mixture starts from Laplace's approximation at each mode. Where that is poor, or there are several
modes, tempering leads to it from the prior. Where even that mixture is poor, Markov chains take over.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.errors import RunError
from glrsim.inference.mixtures import Mixture, fitted_mixture
from glrsim.inference.policy import Effort
from glrsim.inference.posterior.chains import bridged, hamiltonian, metropolis_chains
from glrsim.inference.posterior.modes import as_mixture
from glrsim.inference.posterior.population import MOST_TEMPERED, Population
from glrsim.inference.posterior.survey import Survey
from glrsim.inference.posterior.target import Clock, Target
from glrsim.inference.tempering import effective_size, resampled, tempered
from glrsim.streams import Stream

_GROUPS, _GROUP_SIZE = 8, (64, 256)  # in a round; and for a dear likelihood and a cheap one
_PARTICLES = (128, 512)
_MOST_ROUNDS, _MOST_ADAPTATIONS, _DOUBLINGS = (16, 48), 5, 2
# Effective draws for each evaluation that are enough: to stop adapting, to spare tempering, to spare chains.
_GOOD, _FAIR, _POOR = 0.5, 0.25, 0.04
_MODES_SHARE = 0.1  # of a fitted mixture, so that none is lost
_MARGIN = 0.8  # of the error that is aimed at, as stopping on a lucky estimate of it would flatter it
_CHAIN_LENGTHS = (64, 128, 256, 512, 1024)
_KEPT_DRAWS = 4096
_FEW, _SURE = 4, 0.4  # unknowns, and the efficiency that is enough with more


@dataclass(frozen=True)
class Goal:
    precision: float  # of this run's means, as a share of their spread
    draws: int
    effort: Effort


@dataclass(frozen=True)
class Sample:
    population: Population
    log_mass: float  # of the prior's density times the likelihood
    log_mass_error: float
    method: str
    likelihood_error: float = 0.0  # as `Target.error`


@dataclass(frozen=True)
class _Weighed:
    """A mixture, with the points that it has proposed."""

    mixture: Mixture
    points: Floats
    log_weights: Floats

    @cached_property
    def efficiency(self) -> float:
        return effective_size(self.log_weights) / len(self.points)

    def clipped(self, count: int) -> Floats:
        """With so many log weights level at the top, enough to show a shape (Koblents and Míguez 2015)."""
        finite = np.sort(self.log_weights[np.isfinite(self.log_weights)])
        return np.minimum(self.log_weights, finite[-min(count, len(finite))])


def _weighed(target: Target, mixture: Mixture, stream: Stream, groups: int = _GROUPS) -> _Weighed:
    points = mixture.draws(_GROUP_SIZE[target.is_cheap], stream, groups)
    return _Weighed(
        mixture,
        points,
        np.nan_to_num(target(points) - mixture.log_density(points), nan=-np.inf, neginf=-np.inf),
    )


@np.errstate(all="ignore")
def sample(found: Survey, goal: Goal, clock: Clock, stream: Stream) -> Sample:
    """Raises RunError."""
    target, best = replace(found.target, stream=stream.child("likelihood"), clock=clock), None
    modes, size = as_mixture(found.modes) if found.modes else None, found.target.space.size
    has_several = modes is not None and len(modes.shares) > 1
    if modes:
        near = replace(modes, roots=modes.roots / 1.5).draws(64, stream.child("near"))
        target = target.precise_at(near, goal.precision, goal.effort)
        # Where tempering will follow anyway, adapting first would be wasted.
        if not (has_several and target.is_plain and size <= MOST_TEMPERED):
            best = _adapted(
                target, _weighed(target, modes, stream.child("modes")), modes, stream.child("adapted")
            )
    method = "importance sampling"
    # In many dimensions, a mixture that fits poorly also misses tails, which its weights do not show.
    has_slopes = target.is_smooth and best is not None and not has_several
    is_hamiltonian = best and has_slopes and size > _FEW and best.efficiency < _SURE
    if not best or (best.efficiency < _FAIR and size <= MOST_TEMPERED and not is_hamiltonian):
        clock.expected += 20 * (count := _PARTICLES[target.is_cheap])
        points = tempered(target, found.reference, count, stream.child("tempering"), tries=64)
        target = target if modes else target.precise_at(points, goal.precision, goal.effort)
        mixture = fitted_mixture(points, np.ones(count), stream.child("mixture"), modes)
        mixture = mixture.beside(best.mixture if best else modes, 0.3) if modes else mixture
        best, method = (
            _adapted(
                target, _weighed(target, mixture, stream.child("first")), modes, stream.child("tempered")
            ),
            "tempering",
        )
    if is_hamiltonian or best.efficiency < _POOR:
        return _by_chains(target, best, has_slopes, goal, stream.child("chains"))
    population = _precise(target, best, modes, goal, stream.child("more"))
    log_mass, error = population.log_mean_weight()
    return Sample(
        population.thinned(stream.child("thinning")),
        log_mass,
        float(np.hypot(error, target.offset)),
        method,
        target.error,
    )


def _adapted(target: Target, first: _Weighed, modes: Mixture | None, stream: Stream) -> _Weighed:
    """Population Monte Carlo (Cappé et al. 2008), for as long as it gains."""
    best = last = first
    size, groups = last.points.shape[1], _GROUPS
    for number in range(_MOST_ADAPTATIONS):
        if best.efficiency > _GOOD or last.efficiency == 0 or size**2 > 4 * len(last.points):
            break
        weights = special.softmax(last.clipped(3 * size + 6))
        mixture = fitted_mixture(last.points, weights, stream.child("mixture", number), last.mixture)
        target.clock.expected += len(last.points)
        groups *= 1 + (
            target.is_cheap and best.efficiency < _FAIR and number < _DOUBLINGS
        )  # for more components
        last = _weighed(
            target, mixture.beside(modes, _MODES_SHARE) if modes else mixture, stream.child(number), groups
        )
        if number > _DOUBLINGS * target.is_cheap and last.efficiency < 1.1 * best.efficiency:
            return max(best, last, key=lambda each: each.efficiency)
        best = max(best, last, key=lambda each: each.efficiency)
    return best


def _precise(
    target: Target, first: _Weighed, modes: Mixture | None, goal: Goal, stream: Stream, restarts: int = 2
) -> Population:
    parts, length = [first], _GROUP_SIZE[target.is_cheap]
    most = _MOST_ROUNDS[target.is_cheap] * max(
        _GROUPS * _GROUP_SIZE[1], 2 / goal.precision**2, 2 * goal.draws
    )
    while True:
        points, log_weights = (
            np.vstack([x.points for x in parts]),
            np.concatenate([x.log_weights for x in parts]),
        )
        if restarts and (whole := _Weighed(first.mixture, points, log_weights)).efficiency < min(
            first.efficiency / 2, _FAIR
        ):
            # The further points have met mass that the mixture misses.
            again = _adapted(target, whole, modes, stream.child("adapted"))
            return _precise(target, again, modes, goal, stream.child("again"), restarts - 1)
        population = Population(target.space(points)[0], log_weights, np.arange(len(points)) // length)
        shortfall = np.fmin((population.relative_error() / (_MARGIN * goal.precision)) ** 2, 4)
        if target.is_plain:  # so that few draws come twice
            shortfall = max(
                shortfall, (1.5 if target.is_cheap else 1.0) * goal.draws / effective_size(log_weights)
            )
        if shortfall <= 1 or len(points) >= most:
            return population
        groups = int(np.ceil(min(max(shortfall - 1, 0.2) * len(points), most - len(points)) / length))
        target.clock.expected = target.clock.count + 2 * groups * length
        parts.append(_weighed(target, first.mixture, stream.child(len(parts)), groups))


def _by_chains(target: Target, best: _Weighed, has_slopes: bool, goal: Goal, stream: Stream) -> Sample:
    if not best.efficiency:
        raise RunError("no draw from near the posterior's mode was possible. Narrow the prior.")
    clipped = best.clipped(_PARTICLES[0])
    starts, mixture = best.points[resampled(clipped, _PARTICLES[0], stream.generator())], best.mixture
    root = mixture.roots[mixture.shares.argmax()]
    steps = (
        hamiltonian(target, starts, root, stream)
        if has_slopes
        else metropolis_chains(target, starts, mixture, stream)
    )
    seen, target.clock.expected = list[Floats](), target.clock.count + 50_000
    for length in _CHAIN_LENGTHS:
        seen += islice(steps, length - len(seen))
        kept = np.stack(seen[:: max(len(seen) * len(seen[0]) // _KEPT_DRAWS, 1)], 1)
        points, groups = kept.reshape(-1, kept.shape[2]), np.arange(len(kept)).repeat(kept.shape[1]) % 16
        population = Population(target.space(points)[0], np.zeros(len(points)), groups, is_markov=True)
        if population.relative_error() < goal.precision:
            break
        target.clock.expected = 2 * target.clock.count
    method = "Hamiltonian Monte Carlo" if has_slopes else "Metropolis chains"
    return Sample(
        population, bridged(target, points, stream.child("bridge")), target.offset, method, target.error
    )


@np.errstate(all="ignore")
def updated(earlier: Sample, gains: Floats, goal: Goal) -> Sample | None:
    """By what new rows add to each draw's log-likelihood. None if that leaves the means too rough."""
    before, gains = earlier.population, np.nan_to_num(gains, nan=np.inf, neginf=-np.inf)
    population = replace(before, log_weights=before.log_weights + gains)
    if (gains == np.inf).any() or not population.relative_error() < _MARGIN * goal.precision:
        return None
    if effective_size(population.log_weights) < _FAIR * len(gains):
        return None
    rise, _, error = before.moments(np.exp(gains - gains.max())[:, None])[:, 0]
    log_mass, error = (
        earlier.log_mass + gains.max() + np.log(rise),
        np.hypot(earlier.log_mass_error, error / rise),
    )
    return replace(
        earlier,
        population=population.possible(),
        log_mass=log_mass,
        log_mass_error=error,
        method="reweighting",
    )
