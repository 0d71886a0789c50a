"""The laws on the whole numbers."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import sympy as sp

from glrsim.compile.codegen import from_scipy
from glrsim.distributions.family import Family, Naming, OtherName, half_line
from glrsim.distributions.standard import EXPONENTIAL, POISSON, UNIFORM, evaluated
from glrsim.symbolic.special import Sigmoid, log_chances, log_gamma, log_odds, log_rise, only_where
from glrsim.symbolic.switches import CountQuantile, Floor, Larger, Select, Smaller, Step

_LEAST_REST = sp.Float(1e-30)  # where p is 1 to within rounding, the odds are held just short of infinity
_NEAR_ONE = sp.Float(1e-3)  # an incomplete beta function is then taken from the other end, which is slower

Pair = tuple[sp.Expr, sp.Expr]


def count_family(*basics: Any, tails_at: Callable[..., Pair], **others: Any) -> Family:
    """A family whose numerical tails follow from its formulas for them."""
    return replace(Family(*basics, **others), tails_at=tails_at, tails=partial(evaluated, tails_at))


def _times(count: sp.Expr, log: sp.Expr) -> sp.Expr:
    return Select(count, count * log, 0)


def _rest(p: sp.Expr) -> sp.Expr:
    return Sigmoid(-p.args[0]) if isinstance(p, Sigmoid) else 1 - p


def _incomplete_beta(a: sp.Expr, b: sp.Expr, x: sp.Expr, rest: sp.Expr) -> sp.Expr:
    """I_x(a, b), where `rest` is 1 − x with all its digits."""
    far = rest - _NEAR_ONE
    return Select(
        far,
        from_scipy("betainc")(a, b, only_where(far, x)),
        from_scipy("betaincc")(b, a, Select(far, sp.nan, rest)),
    )


def _beta_tails(a: sp.Expr, b: sp.Expr, x: sp.Expr, rest: sp.Expr) -> Pair:
    return Select(a, _incomplete_beta(a, b, x, rest), 1), Select(a, _incomplete_beta(b, a, rest, x), 0)


def _chance(p: sp.Expr) -> dict[str, sp.Expr]:
    """A logistic is always a chance, however it rounds."""
    return {"p": p, "1 - p": 1 - p} if log_odds(p) is None else {}


def _binomial_recurrence(n: sp.Expr, p: sp.Expr) -> Pair:
    odds = p / Larger(_rest(p), _LEAST_REST)
    return -odds, (n + 1) * odds


def _binomial_log_mass(x: sp.Expr, n: sp.Expr, p: sp.Expr) -> sp.Expr:
    log_p, log_rest = log_chances(p)
    ways = log_gamma(n + 1) - log_gamma(x + 1) - log_gamma(n - x + 1)
    return ways + _times(x, log_p) + _times(n - x, log_rest)


def _negative_binomial_recurrence(size: sp.Expr, mean: sp.Expr) -> Pair:
    return mean / (size + mean), (size - 1) * mean / (size + mean)


def _negative_binomial_log_mass(x: sp.Expr, size: sp.Expr, mean: sp.Expr) -> sp.Expr:
    """As the size grows, each term tends to one of the Poisson law's, so nothing large cancels."""
    shrinking = (size + x) * sp.log(1 + mean / size)
    return log_rise(size, x) - log_gamma(x + 1) + _times(x, sp.log(mean)) - shrinking


def _geometric_tails(k: sp.Expr, p: sp.Expr) -> Pair:
    log = _times(k, log_chances(p)[1])
    return -from_scipy("expm1")(log), sp.exp(log)


_AS_CHANCE: OtherName = ("p", lambda logit: 1 / (1 + sp.exp(-logit)))
_CHANCE = Naming(alternatives={"logit": _AS_CHANCE}, synonyms={"p": "prob"})

_POISSON = count_family(
    "poisson",
    {"mean": None},
    UNIFORM,
    lambda s, mean: CountQuantile(s, 0, mean),
    None,
    half_line,
    lambda mean: {"mean": mean},
    Naming(synonyms={"mean": "rate lambda mu"}),
    may_be_zero=("mean",),
    log_mass=lambda x, mean: _times(x, sp.log(mean)) - mean - log_gamma(x + 1),
    tails_at=lambda k, mean: (from_scipy("gammaincc")(k + 1, mean), from_scipy("gammainc")(k + 1, mean)),
    recurrence=lambda mean: (sp.S.Zero, mean),
)
DISCRETE = (
    count_family(
        "bernoulli",
        {"p": None},
        UNIFORM,
        lambda s, p: Step(p - s),
        None,
        lambda p: (sp.S.Zero, sp.S.One),
        _chance,
        _CHANCE,
        may_be_zero=("p", "1 - p"),
        log_mass=lambda x, p: Select(x, *log_chances(p)),
        tails_at=lambda k, p: (Select(1 - k, _rest(p), 1), Select(1 - k, p, 0)),
        recurrence=partial(_binomial_recurrence, sp.S.One),
    ),
    count_family(  # the number of trials up to and including the first success
        "geometric",
        {"p": None},
        EXPONENTIAL,
        lambda s, p: 1 + Floor(-s / log_chances(p)[1]),
        None,
        lambda p: (sp.S.One, sp.oo),
        _chance,
        _CHANCE,
        log_mass=lambda x, p: (x - 1) * log_chances(p)[1] + log_chances(p)[0],
        tails_at=_geometric_tails,
        recurrence=lambda p: (1 - p, sp.S.Zero),
    ),
    replace(
        _POISSON,
        standard=POISSON,
        transform=lambda s, mean: s,
        shape=("mean",),
        may_be_zero=(),
        log_mass=POISSON.log_density,
        unshaped=_POISSON,
    ),
    count_family(
        "binomial",
        {"n": None, "p": None},
        UNIFORM,
        lambda s, n, p: CountQuantile(s, *_binomial_recurrence(n, p)),
        None,
        lambda n, p: (sp.S.Zero, n),
        lambda n, p: {"n + 1": n + 1, **_chance(p)},
        replace(_CHANCE, synonyms={"n": "trials size", "p": "prob"}),
        whole=("n",),
        may_be_zero=("p", "1 - p"),
        log_mass=_binomial_log_mass,
        tails_at=lambda k, n, p: _beta_tails(n - Smaller(k, n), k + 1, _rest(p), p),
        recurrence=_binomial_recurrence,
    ),
    count_family(  # its variance is mean + mean^2 / size
        "negative_binomial",
        {"size": None, "mean": None},
        UNIFORM,
        lambda s, size, mean: CountQuantile(s, *_negative_binomial_recurrence(size, mean)),
        None,
        half_line,
        lambda size, mean: {"size": size, "mean": mean},
        Naming(
            0,
            {},
            {"size": "n r", "mean": "mu"},
            (lambda size, p: (size, size * (1 - p) / p),),
            dict.fromkeys(["dispersion", "alpha"], "'size' or 1 / size"),
        ),
        may_be_zero=("mean",),
        log_mass=_negative_binomial_log_mass,
        tails_at=lambda k, size, mean: _beta_tails(size, k + 1, size / (size + mean), mean / (size + mean)),
        recurrence=_negative_binomial_recurrence,
    ),
)


@cache
def by_log_odds(family: Family) -> Family:
    """The same law with the log odds in place of its last argument, p, whose number would round to 1."""

    def converted(function: Any) -> Any:
        return lambda *arguments: function(*arguments[:-1], Sigmoid(arguments[-1]))

    return count_family(
        family.name,
        {"logit" if name == "p" else name: None for name in family.defaults},
        family.standard,
        converted(family.transform),
        None,
        family.support,
        converted(family.positive),
        whole=family.whole,
        log_mass=converted(family.log_mass),
        tails_at=converted(family.tails_at),
        recurrence=converted(family.recurrence),
        made_by=(by_log_odds, (family,)),
    )
