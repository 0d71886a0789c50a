"""Fits whose likelihood the oracle writes down, and maximises by brute force."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import linalg, optimize, special

from hunting.case import Case
from hunting.laws import Draw, Scores
from hunting.model import scope_of
from hunting.tree import Values

Point = Mapping[str, float]
Surface = Callable[[Point], float]

EFFECT_SCORES = np.linspace(-6, 6, 161)  # the trapezoid rule then serves a logit's effect up to an sd of 20
SCAN_POINTS = 1000
CURVATURE_STEP = 1e-4  # as a share of the true value
REGULAR_REACH = 2  # standard errors, within which a regular estimate meets no limit
ON_THE_UNIT_CIRCLE = 1.02  # a root this near has a twin that the search need not tell from it


@dataclass(frozen=True)
class ExactFit(Case):
    """The rows are independent, given the earlier ones and either one effect or some Bernoulli inputs."""

    response: Draw | None = None  # the law of a row, given all that
    mixing: tuple[str, ...] = ()  # those inputs
    scanned: str = ""  # a parameter given which the response is normal, with a mean linear in the others
    restarts: int = 0

    def log_likelihood(self) -> Surface:
        model, data = self.model, self.data()
        data["output"] = data["y1"]
        data["time"] = np.ones_like(data["y1"]).cumsum(axis=1)

        def earlier(steps: int) -> dict[str, Values]:  # `initial` is 0
            return {key: np.pad(each, ((0, 0), (steps, 0)))[:, :-steps] for key, each in data.items()}

        data["previous"] = earlier(1)["output"]
        data |= {key: lag.tree.evaluate(earlier(lag.steps)) for key, lag in model.lags.items()}
        of_covariates = [lag.steps for lag in model.lags.values() if lag.tree.names() & set(model.covariates)]
        given = max(of_covariates, default=0)
        choices = np.array(list(product((0.0, 1.0), repeat=len(self.mixing))))
        nodes, rows = len(EFFECT_SCORES if model.per_subject else choices), data["y1"][:, given:].size
        columns = {key: np.tile(each[:, given:].ravel(), nodes) for key, each in data.items()}
        columns |= {key: np.repeat(each, rows) for key, each in zip(self.mixing, choices.T, strict=True)}
        scores, weights = Scores(lambda: EFFECT_SCORES), special.log_softmax(-(EFFECT_SCORES**2) / 2)

        def at(point: Point) -> float:
            scope = scope_of({**model.parameters, **model.settings, **point}) | columns
            for key, draw in model.per_subject.items():
                scope[key] = np.repeat(draw.sample(scope, scores, key), rows)
            terms = self.response.log_density(scope, scope["y1"])
            terms += sum(model.inputs[key].log_density(scope, scope[key]) for key in self.mixing)
            terms = terms.reshape(nodes, self.subjects, -1)
            if model.per_subject:
                terms = terms.sum(axis=2) + weights[:, None]
            return special.logsumexp(terms, axis=0).sum()

        return at

    def surface(self) -> Surface:
        """The log-likelihood, which is -inf wherever the parameters may not go."""
        log_likelihood = self.log_likelihood()

        def at(point: Point) -> float:
            if not all(low <= point[key] <= high for key, (low, high) in self.bounds.items()):
                return -math.inf
            with np.errstate(all="ignore"):
                height = float(log_likelihood(point))
            return height if math.isfinite(height) else -math.inf

        return at

    def maximum(self, surface: Surface) -> tuple[float, Point]:
        """The highest point that is met. If that is not the top, the verdict errs in glrsim's favour."""
        met: list[tuple[float, Point]] = []
        scales = np.abs([self.model.parameters[key] for key in self.wrt]) / 20

        def depth(scaled: Values) -> float:
            point = dict(zip(self.wrt, (scaled * scales).tolist(), strict=True))
            met.append((surface(point), point))
            return min(-met[-1][0], 1e9)

        for start in self._starts():
            scaled = np.array([start[key] for key in self.wrt]) / scales
            optimize.minimize(depth, scaled, options={"gtol": 1e-3, "maxiter": 40, "eps": 1e-6})
        return max(met, key=lambda each: each[0])

    def _starts(self) -> Iterator[Point]:
        truth, rng = self.model.parameters, np.random.default_rng([self.seed, 1])
        yield self._scan() if self.scanned else truth
        for _ in range(self.restarts):
            yield {key: value * rng.uniform(0.2, 1.3) for key, value in truth.items()}

    def _scan(self) -> Point:
        """Least squares on a grid: at and between the covariates' values, and even in the frequency."""
        data = {key: each.ravel() for key, each in self.data().items()}
        data["time"] = np.tile(np.arange(1.0, self.steps + 1), self.subjects)
        mean, sd = self.response.arguments
        if self.model.covariates:
            knots = np.unique([data[key] for key in self.model.covariates])
            grid = np.concatenate(
                [knots, *(knots[:-1] + share * np.diff(knots) for share in (0.25, 0.5, 0.75))]
            )
            grid = np.clip(grid, *self.bounds.get(self.scanned, (-np.inf, np.inf)))
        else:
            grid = 1 / np.linspace(*np.reciprocal(self.bounds[self.scanned]), SCAN_POINTS)[1:-1]
        linear = [key for key in self.wrt if key not in (self.scanned, sd.value)]
        scope = data | dict.fromkeys(linear, 0.0) | {self.scanned: grid[:, None]}
        design = np.stack(np.broadcast_arrays(*(mean.evaluate(scope | {key: 1.0}) for key in linear)), axis=2)
        slopes = np.linalg.pinv(design) @ data["y1"]
        spreads = np.sqrt(np.mean((data["y1"] - np.einsum("grk,gk->gr", design, slopes)) ** 2, axis=1))
        best = spreads.argmin()
        return dict(zip(linear, slopes[best], strict=True)) | {
            self.scanned: grid[best],
            sd.value: spreads[best],
        }

    def standard_errors(self, surface: Surface, estimate: Point) -> dict[str, float]:
        """From the observed information. There are none beside a kink, a jump or a limit."""
        if self.irregular:
            return {}
        middle = np.array([estimate[key] for key in self.wrt])
        steps = np.diag([CURVATURE_STEP * abs(self.model.parameters[key]) for key in self.wrt])

        def at(move: Values) -> float:
            return surface(dict(zip(self.wrt, middle + move, strict=True)))

        information = np.zeros_like(steps)
        for (i, a), (j, b) in combinations_with_replacement(enumerate(steps), 2):
            bend = at(a - b) + at(b - a) - at(a + b) - at(-a - b)
            information[i, j] = information[j, i] = bend / (4 * a[i] * b[j])
        if not (np.isfinite(information).all() and np.linalg.eigvalsh(information).min() > 0):
            return {}
        errors = np.sqrt(np.diag(np.linalg.inv(information)))
        reaches = REGULAR_REACH * np.diag(errors)
        if not all(math.isfinite(at(move)) for move in (*reaches, *-reaches)):
            return {}
        return dict(zip(self.wrt, errors.tolist(), strict=True))


@dataclass(frozen=True)
class MovingAverage(ExactFit):
    """`wrt` is the mean, the sd and the coefficients. Of the twins, only the invertible one counts."""

    def log_likelihood(self) -> Surface:
        (series,) = self.data()["y1"]

        def at(point: Point) -> float:
            mean, sd, *coefficients = (point[key] for key in self.wrt)
            weights = np.array([1, *coefficients])
            if not (0 < sd < math.inf and np.isfinite(weights).all()):
                return -math.inf
            if np.abs(np.roots(weights)).max() > ON_THE_UNIT_CIRCLE:
                return -math.inf
            covariances = np.correlate(weights, weights, "full")[len(coefficients) :]
            factor = linalg.cholesky_banded(np.outer(covariances, np.ones(len(series))), lower=True)
            scaled = (series - mean) / sd
            squares = scaled @ linalg.cho_solve_banded((factor, True), scaled)
            return -squares / 2 - np.log(math.sqrt(2 * math.pi) * sd * factor[0]).sum()

        return at
