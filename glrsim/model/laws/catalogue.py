"""The distributions that an input may have. A new one is one more entry in FAMILIES."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import sympy as sp

from glrsim.errors import InputError, listing, suggest
from glrsim.model.expressions import Scope, translate
from glrsim.model.laws.compound import RandomSum
from glrsim.model.laws.standard import BETA, EXPONENTIAL, GAMMA, NORMAL, POISSON, STUDENT, UNIFORM, Standard
from glrsim.model.switches import Floor, Select, Step
from glrsim.model.syntax import Call, Node

Alternative = tuple[str, Callable[[sp.Expr], sp.Expr]]  # the argument it stands for, and how to convert


@dataclass(frozen=True)
class Family:
    """A transform of a standard variable, increasing if continuous. Functions take the arguments in order."""

    defaults: Mapping[str, int | None]  # every argument; None where it must be given
    standard: Standard
    transform: Callable[..., sp.Expr]  # (standard value)
    inverse: Callable[..., sp.Expr] | None  # (value); None if the law has atoms
    support: Callable[..., tuple[sp.Expr, sp.Expr]]
    positive: Callable[..., dict[str, sp.Expr]]  # what must be above zero
    shape: tuple[str, ...] = ()  # the arguments of the standard variable
    alternatives: Mapping[str, Alternative] = field(default_factory=dict)
    unnamed: int = 3  # how many arguments may go without a name; a bare rate would pass for a scale
    log_mass: Callable[..., sp.Expr] | None = None  # (value), for a law on the whole numbers


def _whole_line(*_: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return -sp.oo, sp.oo


def _half_line(*_: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return sp.S.Zero, sp.oo


_AS_RATE: Alternative = ("rate", lambda scale: 1 / scale)

FAMILIES: dict[str, Family] = {
    "normal": Family(
        {"mean": 0, "sd": 1},
        NORMAL,
        lambda s, mean, sd: mean + sd * s,
        lambda x, mean, sd: (x - mean) / sd,
        _whole_line,
        lambda mean, sd: {"sd": sd},
    ),
    "lognormal": Family(
        {"mu": 0, "sigma": 1},
        NORMAL,
        lambda s, mu, sigma: sp.exp(mu + sigma * s),
        lambda x, mu, sigma: (sp.log(x) - mu) / sigma,
        _half_line,
        lambda mu, sigma: {"sigma": sigma},
    ),
    "exponential": Family(
        {"rate": 1},
        EXPONENTIAL,
        lambda s, rate: s / rate,
        lambda x, rate: x * rate,
        _half_line,
        lambda rate: {"rate": rate},
        alternatives={"mean": _AS_RATE, "scale": _AS_RATE},
        unnamed=0,
    ),
    "uniform": Family(
        {"low": 0, "high": 1},
        UNIFORM,
        lambda s, low, high: low + (high - low) * s,
        lambda x, low, high: (x - low) / (high - low),
        lambda low, high: (low, high),
        lambda low, high: {"high - low": high - low},
    ),
    "gamma": Family(
        {"shape": None, "rate": 1},
        GAMMA,
        lambda s, shape, rate: s / rate,
        lambda x, shape, rate: x * rate,
        _half_line,
        lambda shape, rate: {"shape": shape, "rate": rate},
        shape=("shape",),
        alternatives={"scale": _AS_RATE},
        unnamed=1,
    ),
    "weibull": Family(
        {"shape": None, "scale": 1},
        EXPONENTIAL,
        lambda s, shape, scale: scale * s ** (1 / shape),
        lambda x, shape, scale: (x / scale) ** shape,
        _half_line,
        lambda shape, scale: {"shape": shape, "scale": scale},
    ),
    "beta": Family(
        {"a": None, "b": None},
        BETA,
        lambda s, a, b: s,
        lambda x, a, b: x,
        lambda a, b: (sp.S.Zero, sp.S.One),
        lambda a, b: {"a": a, "b": b},
        shape=("a", "b"),
        alternatives={"alpha": ("a", sp.S), "beta": ("b", sp.S)},
    ),
    "student_t": Family(
        {"df": None, "loc": 0, "scale": 1},
        STUDENT,
        lambda s, df, loc, scale: loc + scale * s,
        lambda x, df, loc, scale: (x - loc) / scale,
        _whole_line,
        lambda df, loc, scale: {"df": df, "scale": scale},
        shape=("df",),
    ),
    "bernoulli": Family(
        {"p": None},
        UNIFORM,
        lambda s, p: Step(p - s),
        None,
        lambda p: (sp.S.Zero, sp.S.One),
        lambda p: {"p": p, "1 - p": 1 - p},
        log_mass=lambda x, p: Select(x, sp.log(p), sp.log(1 - p)),
    ),
    "geometric": Family(  # the number of trials up to and including the first success
        {"p": None},
        EXPONENTIAL,
        lambda s, p: 1 + Floor(-s / sp.log(1 - p)),
        None,
        lambda p: (sp.S.One, sp.oo),
        lambda p: {"p": p, "1 - p": 1 - p},
        log_mass=lambda x, p: (x - 1) * sp.log(1 - p) + sp.log(p),
    ),
    "poisson": Family(
        {"mean": None},
        POISSON,
        lambda s, mean: s,
        None,
        _half_line,
        lambda mean: {"mean": mean},
        shape=("mean",),
        alternatives={"rate": ("mean", sp.S), "lambda": ("mean", sp.S)},
        log_mass=POISSON.log_density,
    ),
    # Only a signature: each pair of a count and a size has its own family.
    "compound": Family({"count": None, "size": None}, NORMAL, sp.S, None, _whole_line, dict),
}
_COUNTS = [name for name, family in FAMILIES.items() if family.log_mass]


@cache
def _compound_family(count_name: str, size_name: str) -> Family:
    """The sum is its own standard variable, whose shape is the count's arguments and then the size's."""
    count, size = FAMILIES[count_name], FAMILIES[size_name]
    names = (*(f"count {name}" for name in count.defaults), *(f"size {name}" for name in size.defaults))
    cut = len(count.defaults)

    def positive(*arguments: sp.Expr) -> dict[str, sp.Expr]:
        parts = {"count": count.positive(*arguments[:cut]), "size": size.positive(*arguments[cut:])}
        return {f"{part} {name}": expr for part, needs in parts.items() for name, expr in needs.items()}

    symbols = sp.symbols(f"a:{len(names)}", real=True)
    standard = RandomSum.of(Law(count_name, symbols[:cut]), Law(size_name, symbols[cut:]))
    return Family(dict.fromkeys(names), standard, lambda s, *_: s, None, _whole_line, positive, shape=names)


@dataclass(frozen=True)
class Law:
    """A family with its arguments."""

    name: str  # a compound's is "compound COUNT SIZE", with the names of its two families
    arguments: tuple[sp.Expr, ...]

    @property
    def family(self) -> Family:
        name, *parts = self.name.split()
        return _compound_family(*parts) if parts else FAMILIES[name]

    @property
    def parts(self) -> tuple["Law", ...]:
        """The laws of a compound's count and sizes; nothing for another law."""
        _, *names = self.name.split()
        if not names:
            return ()
        cut = len(FAMILIES[names[0]].defaults)
        return Law(names[0], self.arguments[:cut]), Law(names[1], self.arguments[cut:])

    @property
    def standard(self) -> Standard:
        return self.family.standard

    @property
    def is_continuous(self) -> bool:
        """Whether the input has a density. If not, its standard variable still may: see `standard`."""
        return self.family.inverse is not None

    @property
    def named_arguments(self) -> dict[str, sp.Expr]:
        return dict(zip(self.family.defaults, self.arguments, strict=True))

    @property
    def shape(self) -> tuple[sp.Expr, ...]:
        return tuple(self.named_arguments[name] for name in self.family.shape)

    @property
    def support(self) -> tuple[sp.Expr, sp.Expr]:
        return self.family.support(*self.arguments)

    @property
    def positive(self) -> dict[str, sp.Expr]:
        return self.family.positive(*self.arguments)

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return sp.Tuple(*self.arguments).free_symbols

    def transform(self, standard_value: sp.Expr) -> sp.Expr:
        return self.family.transform(standard_value, *self.arguments)

    def standard_log_density(self, standard_value: sp.Expr) -> sp.Expr:
        return self.standard.log_density(standard_value, *self.shape)

    def log_density(self, value: sp.Symbol) -> sp.Expr:
        """Valid inside the support. For a count it is the log of the probability; a compound has none."""
        if self.family.inverse is None:
            return (self.family.log_mass or self.standard.log_density)(value, *self.arguments)
        inverse = self.family.inverse(value, *self.arguments)
        slope = sp.expand_log(sp.log(inverse.diff(value)), force=True)  # every factor is positive
        return self.standard_log_density(inverse) + slope


def signature(name: str) -> str:
    family = FAMILIES[name]
    parts = []
    for argument, default in family.defaults.items():
        others = [other for other, (target, _) in family.alternatives.items() if target == argument]
        parts.append(" | ".join([argument if default is None else f"{argument}={default}", *others]))
    return f"{name}({', '.join(parts)})"


def is_law(node: Node) -> bool:
    return isinstance(node, Call) and node.name in FAMILIES


def read_law(node: Node, scope: Scope) -> Law:
    if not isinstance(node, Call):
        raise InputError(
            "expected a distribution, such as normal(mean=0, sd=1). Formulas belong under 'let'."
        )
    if node.name not in FAMILIES:
        raise InputError(f"unknown distribution '{node.name}'. {suggest(node.name, FAMILIES)}")
    family, usage = FAMILIES[node.name], f"Write {signature(node.name)}."
    if len(node.arguments) > min(family.unnamed, len(family.defaults)):
        raise InputError(f"name the arguments of {node.name}. {usage}")
    given: dict[str, Any] = {}
    for keyword, argument in (*zip(family.defaults, node.arguments, strict=False), *node.keywords):
        if keyword not in family.defaults and keyword not in family.alternatives:
            hint = suggest(keyword, [*family.defaults, *family.alternatives])
            raise InputError(f"{node.name} has no argument '{keyword}'. {hint}")
        target, convert = family.alternatives.get(keyword, (keyword, sp.S))
        if target in given:
            raise InputError(f"'{target}' is given twice. {usage}")
        given[target] = argument if node.name == "compound" else convert(translate(argument, scope))
    for name, default in family.defaults.items():
        if name not in given and default is None:
            raise InputError(f"{node.name} needs '{name}'. {usage}")
    if node.name == "compound":
        return _read_compound(given["count"], given["size"], scope)
    return Law(node.name, tuple(sp.S(given.get(name, default)) for name, default in family.defaults.items()))


def _read_compound(count_node: Node, size_node: Node, scope: Scope) -> Law:
    if not isinstance(count_node, Call) or not isinstance(size_node, Call):
        raise InputError(
            "write both laws in place, as in compound(count=poisson(mean=3), size=exponential(rate=1))."
        )
    count, size = read_law(count_node, scope), read_law(size_node, scope)
    if count.name not in _COUNTS:
        raise InputError(f"the count of a compound must be a whole number. Choose from: {listing(_COUNTS)}.")
    if size.parts:
        raise InputError("the size of a compound cannot be a compound. Choose another distribution.")
    return Law(f"compound {count.name} {size.name}", (*count.arguments, *size.arguments))
