"""A standard variable that is truncated, or whose shape varies, as a smooth function of one that is not.

With F its cdf, it is the y at which F(y) = F(low) + u (F(high) − F(low)), where u is the cdf of the source
variable. Derivatives follow from that equation (Figurnov, Mohamed and Mnih 2018).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import sympy as sp

from glrsim.compile.codegen import Formula
from glrsim.distributions.standard import (
    EXPONENTIAL,
    NEGATIVE_EXPONENTIAL,
    NORMAL,
    UNIFORM,
    Standard,
    Tails,
    standard_coded,
)
from glrsim.symbolic.special import Least, Rising, Undone, log_one_minus_exp, only_where
from glrsim.symbolic.switches import Larger, Magnitude, Select, Smaller

STEP = sp.Float(2.0**-17)  # relative, of a central difference; about the cube root of rounding
_OUTER_STEP = sp.Float(2.0**-11)  # of one whose values are themselves differences
_LEAST_LOG = -700  # of a tail, which keeps a normal score finite
_HUGE = sp.Float(1e300)


def central_difference(node: sp.Expr, index: int, step: sp.Expr) -> sp.Expr:
    """In the argument at `index`."""
    arguments = node.args
    ahead, behind = (
        node.func(*arguments[:index], arguments[index] + way * step, *arguments[index + 1 :])
        for way in (1, -1)
    )
    return (ahead - behind) / (2 * step)


def source_for(standard: Standard, below: bool, above: bool) -> Standard:
    """It has an edge wherever the density may jump, so that the estimators account for that edge."""
    if not (below or above or standard.drift):
        return NORMAL
    low, high = (cut or edge.is_finite for cut, edge in zip((below, above), standard.support, strict=True))
    return UNIFORM if low and high else EXPONENTIAL if low else NEGATIVE_EXPONENTIAL


@dataclass(frozen=True)
class KeptRange:
    """A standard variable with its shape, between two values."""

    standard: Standard
    shape: tuple[sp.Expr, ...]
    low: sp.Expr | None = None
    high: sp.Expr | None = None

    @classmethod
    def of(cls, label: Any, rest: Sequence[sp.Expr]) -> "KeptRange":
        """The inverse of `label` and `arguments`."""
        code, ends = divmod(int(label), 4)
        left = list(rest)
        low, high = (left.pop(0) if ends & bit else None for bit in (1, 2))
        return cls(standard_coded(code), tuple(left), low, high)

    @property
    def label(self) -> int:
        return 4 * self.standard.code + (self.low is not None) + 2 * (self.high is not None)

    @property
    def ends(self) -> list[tuple[int, sp.Expr]]:
        """Those that are given, with −1 for the lower and 1 for the upper."""
        return [(side, end) for side, end in ((-1, self.low), (1, self.high)) if end is not None]

    @property
    def arguments(self) -> tuple[sp.Expr, ...]:
        return (*(end for _, end in self.ends), *self.shape)

    @property
    def source(self) -> Standard:
        return source_for(self.standard, self.low is not None, self.high is not None)

    @property
    def log_mass(self) -> sp.Expr:
        return _LogMass(self.label, *self.arguments) if self.ends else sp.S.Zero

    def drawn(self, source_value: sp.Expr) -> sp.Expr:
        return Drawn(self.label, source_value, *self.arguments)

    def position(self, value: sp.Expr) -> sp.Expr:
        """The source's value that gives this one."""
        return _Position(self.label, value, *self.arguments)

    def log_density(self, value: sp.Expr) -> sp.Expr:
        return self.standard.log_density(value, *self.shape) - self.log_mass

    def margins(self, value: sp.Expr) -> tuple[sp.Expr, ...]:
        """How far inside each given end the value is."""
        return tuple(side * (end - value) for side, end in self.ends)

    def log_height(self, value: sp.Expr) -> sp.Expr:
        """The untruncated log density. A kink in it would pass for one of the variable itself."""
        name = sp.Dummy(real=True)
        names = [each if each.is_number else sp.Dummy(real=True) for each in self.shape]
        return _without_kinks(self.standard.log_density(name, *names)).xreplace(
            dict(zip((name, *names), (value, *self.shape), strict=True))
        )

    def drift(self, index: int, value: sp.Expr) -> sp.Expr:
        """How fast an untruncated quantile at `value` moves with a shape."""
        if self.standard.drift:
            names = sp.symbols("x shape", real=True)
            own = _without_kinks(self.standard.drift(*names))
            return own.xreplace(dict(zip(names, (value, *self.shape), strict=True)))
        return _Drift(self.standard.code, index, value, *self.shape)

    def with_shapes(self, by_ends: Sequence[sp.Expr], value: sp.Expr | None = None) -> list[sp.Expr]:
        """Slopes in the ends, and then in the shapes, which move the ends' quantiles and that of `value`."""
        by_shapes = [
            (0 if value is None else self.drift(k, value))
            - sp.Add(
                *(slope * self.drift(k, end) for slope, (_, end) in zip(by_ends, self.ends, strict=True))
            )
            for k in range(len(self.shape))
        ]
        return [*by_ends, *by_shapes]

    def slopes(self, source_value: sp.Expr, value: sp.Expr) -> list[sp.Expr]:
        """Of a drawn value: in its source's, and in each of `arguments`."""
        s, own = source_value, self.log_height(value)
        below = {UNIFORM: s, EXPONENTIAL: 1 - sp.exp(-s)}.get(self.source, sp.exp(s))
        by_ends = [
            (below if side > 0 else 1 - below) * sp.exp(self.log_height(end) - own) for side, end in self.ends
        ]
        return [sp.exp(self.source.log_density(s) + self.log_mass - own), *self.with_shapes(by_ends, value)]

    def tails(self, value: sp.Expr) -> Tails:
        assert self.standard.tails_at
        return self.standard.tails_at(value, *self.shape)


def _without_kinks(expr: sp.Expr) -> sp.Expr:
    return expr.replace(Magnitude, lambda x: -Least(x, -x)).replace(Smaller, Least)


def _log_sum(logs: Sequence[sp.Expr]) -> sp.Expr:
    if len(logs) == 1:
        return logs[0]
    top = reduce(Larger, [*logs, -_HUGE])
    return top + sp.log(sp.Add(*(sp.exp(each - top) for each in logs)))


class _LogMass(Formula):
    """Of (label, *arguments): the log probability of the window."""

    title, labels = "log_mass", 1

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        window = KeptRange.of(arguments[0], arguments[1:])
        tails = [window.tails(end) for _, end in window.ends]
        if len(tails) == 1:
            return tails[0][window.high is None]
        (below, above), (up_to, beyond) = tails
        larger, smaller = Smaller(up_to, above), Select(above - up_to, below, beyond)
        return larger + log_one_minus_exp(smaller - Larger(larger, -_HUGE))

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        window = KeptRange.of(self.args[0], self.args[1:])
        by_ends = [side * sp.exp(window.log_height(end) - self) for side, end in window.ends]
        return window.with_shapes(by_ends)[argindex - 2]


class Drawn(Rising):
    """Of (label, the source's value, *arguments)."""

    title, labels = "quantile", 1

    @property
    def window(self) -> KeptRange:
        return KeptRange.of(self.args[0], self.args[2:])

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        window = KeptRange.of(arguments[0], arguments[2:])
        assert window.source.tails_at and window.standard.at_tails
        below, above = window.source.tails_at(arguments[1])
        # Each tail is a blend of those at the two ends. At an open end one tail is 1 and the other 0.
        at_low = (None, 0) if window.low is None else window.tails(window.low)
        at_high = (0, None) if window.high is None else window.tails(window.high)
        tails = (
            _log_sum(
                [weight + log for weight, log in zip((above, below), logs, strict=True) if log is not None]
            )
            for logs in zip(at_low, at_high, strict=True)
        )
        value = _AtTails(window.standard.code, *tails, *window.shape)
        for side, end in window.ends:
            value = (Smaller if side > 0 else Larger)(value, end)
        return value

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        label, s, *rest = arguments
        if isinstance(s, _Position) and (s.args[0], *s.args[2:]) == (label, *rest):
            return s.args[1]
        window = KeptRange.of(label, rest)
        if s in window.source.support:
            side = window.source.support.index(s)
            end = (window.low, window.high)[side]
            return window.standard.support[side] if end is None else end
        return super().eval(*arguments)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self.window.slopes(self.args[1], self)[argindex - 2]

    def undone(self, value: sp.Expr) -> Undone:
        window, (low, high) = self.window, self.window.standard.support
        inside = [value - low] * (window.low is None and low.is_finite)
        inside += [high - value] * (window.high is None and high.is_finite)
        return Undone(window.position(value), tuple(inside), window.margins(value))


class _AtTails(Formula):
    """Of (a standard variable's code, both log tails, *shape). It keeps the expressions around it small."""

    title, labels = "at_tails", 1

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        at_tails = standard_coded(arguments[0]).at_tails
        assert at_tails
        return at_tails(*arguments[1:])


class _Position(Formula):
    """Of (label, value, *arguments): the inverse of `Drawn`, and NaN outside its range."""

    title, labels = "position", 1

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        window, value = KeptRange.of(arguments[0], arguments[2:]), arguments[1]
        tails = [
            each.log_mass - window.log_mass
            for each in (replace(window, high=value), replace(window, low=value))
        ]
        if window.source is NORMAL:
            tails = [Larger(each, _LEAST_LOG) for each in tails]
        found = _AtTails(window.source.code, *tails)
        low, high = (edge if edge.is_finite else sp.sign(edge) * _HUGE for edge in window.standard.support)
        for margin in window.margins(value):
            found = Select(-margin, sp.nan, found)
        for margin in [value - low] * (window.low is None) + [high - value] * (window.high is None):
            found = only_where(margin, found)
        return found

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        own, *others = KeptRange.of(self.args[0], self.args[2:]).slopes(self, self.args[1])
        return (1 if argindex == 2 else -others[argindex - 3]) / own


def is_position(expr: sp.Expr) -> bool:
    """Whether it is a source's value, which is never outside the source's support."""
    return isinstance(expr, _Position)


class _Drift(Formula):
    """Of (a standard variable's code, a shape's place, value, *shape): −(∂F/∂shape) / f."""

    title, labels = "drift", 2

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        code, k, value, *shape = arguments
        window, step = KeptRange(standard_coded(code), tuple(shape)), STEP * shape[k]
        ahead, behind = (
            replace(window, shape=(*shape[:k], shape[k] + way * step, *shape[k + 1 :])).tails(value)
            for way in (1, -1)
        )
        side = ahead[1] - ahead[0]  # the smaller tail has the digits
        up, down = Select(side, *ahead), Select(side, *behind)
        slope = (up - down) / (2 * step) * sp.exp((up + down) / 2 - window.log_density(value))
        return Select(up + down + _HUGE, Select(side, -slope, slope), 0)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        if argindex > 3:
            return central_difference(self, argindex - 1, _OUTER_STEP * self.args[argindex - 1])
        code, k, *values = self.args
        names = sp.symbols(f"a:{len(values)}", real=True)
        log = standard_coded(int(code)).log_density(*names)
        by_value, by_shape = sp.Tuple(log.diff(names[0]), log.diff(names[1 + int(k)])).xreplace(
            dict(zip(names, values, strict=True))
        )
        return -by_shape - self * by_value
