"""A family of distributions with its arguments."""

from dataclasses import dataclass

import sympy as sp

from glrsim.distributions.families import FAMILIES
from glrsim.distributions.family import Family, or_zero
from glrsim.distributions.standard import Standard


@dataclass(frozen=True)
class Law:
    """A family with its arguments."""

    family: Family
    arguments: tuple[sp.Expr, ...]

    @property
    def name(self) -> str:
        return self.family.name

    @property
    def parts(self) -> tuple["Law", ...]:
        """The laws of a compound's count and sizes; nothing for another law."""
        if not self.family.parts:
            return ()
        count, size = self.family.parts
        return Law(count, self.arguments[: len(count.defaults)]), Law(
            size, self.arguments[len(count.defaults) :]
        )

    @property
    def fading_edges(self) -> tuple[bool, ...]:
        """Whether the density surely dies out at each edge, or does so by a power that a parameter sets."""
        powers = (self.named_arguments[name] for name in (*self.family.shape, *self.family.edge_powers))
        fades = self.family.fades or not all(power.is_number for power in powers)
        return tuple(fades and not is_cut for is_cut in self.family.cut_off)

    @property
    def standard(self) -> Standard:
        return self.family.standard

    @property
    def is_continuous(self) -> bool:
        """Whether the input has a density. If not, its standard variable still may: see `standard`."""
        return self.family.inverse is not None

    @property
    def is_discrete(self) -> bool:
        """Whether each of its values has a probability. A compound may be neither this nor continuous."""
        return self.family.log_mass is not None or self.family.sample is not None

    @property
    def named_arguments(self) -> dict[str, sp.Expr]:
        return dict(zip(self.family.defaults, self.arguments, strict=True))

    @property
    def shape(self) -> tuple[sp.Expr, ...]:
        if self.family.shape_of:
            return self.family.shape_of(*self.arguments)
        return tuple(self.named_arguments[name] for name in self.family.shape)

    @property
    def support(self) -> tuple[sp.Expr, sp.Expr]:
        return self.family.support(*self.arguments)

    @property
    def positive(self) -> dict[str, sp.Expr]:
        return self.family.positive(*self.arguments)

    @property
    def required(self) -> dict[str, sp.Expr]:
        """As `positive`, but a count's chance or mean may be exactly 0, as when nobody is infected."""
        return {
            name: or_zero(expr) if name in self.family.may_be_zero else expr
            for name, expr in self.positive.items()
        }

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return sp.Tuple(*self.arguments).free_symbols

    def transform(self, standard_value: sp.Expr) -> sp.Expr:
        return self.family.transform(standard_value, *self.arguments)

    def standard_log_density(self, standard_value: sp.Expr) -> sp.Expr:
        return self.standard.log_density(standard_value, *self.shape)

    def log_density(self, value: sp.Symbol) -> sp.Expr:
        """Valid inside the support. For a count it is the log of the probability; a compound has none."""
        if self.family.log_density:
            return self.family.log_density(value, *self.arguments)
        if self.family.inverse is None:
            return (self.family.log_mass or self.standard.log_density)(value, *self.arguments)
        inverse = self.family.inverse(value, *self.arguments)
        slope = sp.expand_log(sp.log(inverse.diff(value)), force=True)  # every factor is positive
        return self.standard_log_density(inverse) + slope


def standard_law(law: Law) -> Law | None:
    """One under which an input is this law's standard variable."""
    x = sp.Dummy()
    for family in FAMILIES.values():
        if family.standard is law.standard and family.inverse and len(family.shape) == len(law.shape):
            arguments = {**family.defaults, **dict(zip(family.shape, law.shape, strict=True))}.values()
            if (
                None not in arguments
                and (plain := Law(family, tuple(map(sp.S, arguments)))).transform(x) == x
            ):
                return plain
    return None
