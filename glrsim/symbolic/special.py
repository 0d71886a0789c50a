"""Special functions, in forms that keep their digits where SymPy's would not."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import sympy as sp

from glrsim.compile.codegen import Formula, from_scipy
from glrsim.symbolic.switches import Larger, Magnitude, Select, Smaller

_STIRLING = 50  # from here on, four terms of the series give all the digits
_EXACT_FACTORIALS = 100  # SymPy would work out a larger one digit by digit
_SERIES_TERMS = 22  # for an argument below 1, and a few derivatives
_BEYOND = 1000  # a Gumbel variable has no density left here, even in floating point


def only_where(surface: sp.Expr, value: sp.Expr) -> sp.Expr:
    """NaN unless the surface is positive. SciPy returns at once for NaN, which spares the side not taken."""
    return Select(surface, value, sp.nan)


def log_one_minus_exp(x: sp.Expr) -> sp.Expr:
    """For use inside a `Formula`."""
    return sp.log(-from_scipy("expm1")(Smaller(x, 0)))


def log_gamma(x: sp.Expr) -> sp.Expr:
    """log |Γ(x)|."""
    if x.is_Number and not 0 < x < _EXACT_FACTORIALS:
        return sp.re(sp.loggamma(sp.Float(x, 17)))
    return sp.loggamma(x)


def log_normal_density(x: sp.Expr) -> sp.Expr:
    return -(x**2) / 2 - sp.log(2 * sp.pi) / 2


class Undone(NamedTuple):
    """The argument at which a function takes a value, and what must be positive for there to be one."""

    argument: sp.Expr
    inside: tuple[sp.Expr, ...] = ()
    reached: tuple[sp.Expr, ...] = ()  # these may be zero too


class Rising(Formula):
    """It rises strictly with its first argument after the labels."""

    def undone(self, value: sp.Expr) -> Undone:
        raise NotImplementedError


class NormalCdf(Rising):
    title = "normal_cdf"

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        return from_scipy("ndtr")(*arguments)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.exp(log_normal_density(self.args[0]))

    def undone(self, value: sp.Expr) -> Undone:
        return Undone(NormalQuantile(value), (value, 1 - value))

    @property
    def complement(self) -> sp.Expr:
        return NormalCdf(-self.args[0])

    @property
    def logarithm(self) -> sp.Expr:
        return LogNormalCdf(self.args[0])


class LogNormalCdf(Formula):
    title = "log_normal_cdf"

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        return from_scipy("log_ndtr")(*arguments)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.exp(log_normal_density(self.args[0]) - self)


class NormalQuantile(Rising):
    title = "normal_quantile"

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        return from_scipy("ndtri")(*arguments)

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        (p,) = arguments
        if isinstance(p, NormalCdf):
            return p.args[0]
        if p.is_Rational and 1 < 2 * p < 2:  # 1 − p is exact, and its rounding would be large
            return -cls(1 - p)
        return super().eval(p)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.exp(-log_normal_density(self))

    def undone(self, value: sp.Expr) -> Undone:
        return Undone(NormalCdf(value))


class Expm1(Rising):
    title = "expm1"

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        return from_scipy("expm1")(*arguments)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.exp(self.args[0])

    def undone(self, value: sp.Expr) -> Undone:
        return Undone(Log1p(value), (1 + value,))


class Log1p(Rising):
    title = "log1p"

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        return sp.log(1 + arguments[0])

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 1 / (1 + self.args[0])

    def undone(self, value: sp.Expr) -> Undone:
        return Undone(Expm1(value))


class Sigmoid(Formula):
    """The logistic function, with derivatives that do not overflow."""

    title = "logistic"

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        return 1 / (1 + sp.exp(-arguments[0]))

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self * Sigmoid(-self.args[0])


class Softplus(Formula):
    """log(1 + exp(x))."""

    title = "log1p_exp"

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        (x,) = arguments
        return Larger(x, 0) + sp.log(1 + sp.exp(-Magnitude(x)))

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Sigmoid(self.args[0])


class Least(Formula):
    """A minimum whose kink shows only in its derivative."""

    title = "min"

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        return Smaller(*arguments)

    def _eval_derivative(self, wrt: sp.Symbol) -> sp.Expr:
        return Smaller(*self.args).diff(wrt)


class _Differentiated(Formula):
    """Its labels count the derivatives of `plain` in each argument."""

    plain: ClassVar[Callable[..., sp.Expr]]

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        names = sp.symbols(f"a:{cls.labels}", real=True)  # the arguments may be one and the same
        found = cls.plain(*names)
        for name, order in zip(names, arguments, strict=False):
            for _ in range(order):
                found = found.diff(name)
        return found.xreplace(dict(zip(names, arguments[cls.labels :], strict=True)))

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self.func(*(x + (k == argindex - 1 - self.labels) * 1 for k, x in enumerate(self.args)))

    def _sympystr(self, printer: Any) -> str:
        orders = "".join(
            f"d{k + 1}_" * int(x) for k, x in enumerate(self.args[: self.labels]) if x.is_Integer
        )
        return orders + super()._sympystr(printer)


class _LogRise(_Differentiated):
    title, labels = "log_rise", 2

    @staticmethod
    def plain(a: sp.Expr, n: sp.Expr) -> sp.Expr:
        def remainder(x: sp.Expr) -> sp.Expr:
            return 1 / (12 * x) - 1 / (360 * x**3) + 1 / (1260 * x**5) - 1 / (1680 * x**7)

        far = (a + n - sp.S.Half) * sp.log(1 + n / a) - n + remainder(a + n) - remainder(a)
        return Select(a - _STIRLING, far, sp.loggamma(a + n) - sp.loggamma(a) - n * sp.log(a))


def log_rise(a: sp.Expr, n: sp.Expr) -> sp.Expr:
    """log Γ(a + n) − log Γ(a) − n log a. For a huge `a` the plain form is all rounding."""
    return sp.S.Zero if n == 0 else _LogRise(0, 0, a, n)


class _ExpRatio(_Differentiated):
    """(exp(x) − 1) / x."""

    title, labels = "exp_ratio", 1

    @staticmethod
    def plain(x: sp.Expr) -> sp.Expr:
        series = sp.Add(*(x**k / sp.factorial(k + 1) for k in range(_SERIES_TERMS)))
        return Select(Magnitude(x) - 1, (sp.exp(x) - 1) / x, series)

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        surface, far, series = super().formula(*arguments).args
        return Select(surface, far, sp.horner(series))


class BoxCoxOfExp(Rising):
    """Of (x, k): (exp(kx) − 1) / k, which is x at k = 0 and smooth there."""

    title = "box_cox_of_exp"

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        x, k = arguments
        return Select(Magnitude(k), from_scipy("expm1")(k * x) / k, x)

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        return arguments[0] if arguments[1] == 0 else super().eval(*arguments)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        x, k = self.args
        return sp.exp(k * x) if argindex == 1 else x**2 * _ExpRatio(1, k * x)

    def undone(self, value: sp.Expr) -> Undone:
        return Undone(LogInverseBoxCox(value, self.args[1]), (1 + self.args[1] * value,))


class LogInverseBoxCox(Formula):
    """Of (y, k): log(1 + ky) / k, the inverse of `BoxCoxOfExp`. Outside that one's range it is huge."""

    title = "log_inverse_box_cox"

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        y, k = arguments
        inside = Select(1 + k * y, sp.log(1 + k * y) / k, Select(k, -_BEYOND, _BEYOND))
        return Select(Magnitude(k), inside, y)

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        y, k = arguments
        if isinstance(y, BoxCoxOfExp) and y.args[1] == k:
            return y.args[0]
        return y if k == 0 else super().eval(y, k)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        y, k = self.args
        return (1 if argindex == 1 else -(self**2) * _ExpRatio(1, k * self)) / (1 + k * y)


def log_odds(p: sp.Expr) -> sp.Expr | None:
    """log(p / (1 − p)), if p is a logistic or a normal cdf, so that 1 − p would cancel."""
    if (found := _log_chances(p)) is None:
        return None
    return found[0] - found[1] if (plain := logit_of(p)) is None else plain


def log_chances(p: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """log p and log(1 − p)."""
    return _log_chances(p) or (sp.log(p), sp.log(1 - p))


def _log_chances(p: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    if isinstance(p, Select):
        surface, *arms = p.args
        if not any(map(_log_chances, arms)) or {0, 1} & set(arms):
            return None
        (above, below) = map(log_chances, arms)
        return Select(surface, above[0], below[0]), Select(surface, above[1], below[1])
    for chance, order in ((p, 1), (1 - p, -1)):
        if isinstance(chance, NormalCdf):
            x = order * chance.args[0]
            return LogNormalCdf(x), LogNormalCdf(-x)
        if (logit := logit_of(chance)) is not None:
            return -Softplus(-order * logit), -Softplus(order * logit)
    return None


def logit_of(p: sp.Expr) -> sp.Expr | None:
    """The log odds of a / (a + b), where a or b is an exponential."""
    if isinstance(p, Sigmoid):
        return p.args[0]
    for factor in sp.Mul.make_args(p):
        whole, power = factor.as_base_exp()
        if power == -1 and whole.is_Add and len(whole.args) == 2 and (own := p * whole) in whole.args:
            rest, exponential = (own / (whole - own)).as_independent(sp.exp, as_Add=False)
            if (exponential := sp.powsimp(exponential)).func is sp.exp:
                return exponential.args[0] + sp.log(rest)
    return None


# What a config may call, beside the elementary functions.
SPECIAL_FUNCTIONS: dict[str, Callable[[sp.Expr], sp.Expr]] = {
    "lgamma": log_gamma,
    "normal_cdf": NormalCdf,
    "normal_quantile": NormalQuantile,
}
