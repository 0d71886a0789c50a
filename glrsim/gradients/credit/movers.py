"""Which of a portfolio's parameters the derivatives are taken in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.errors import InputError
from glrsim.models.credit.build import CreditModel
from glrsim.symbolic.elements import vector_name


@dataclass(frozen=True)
class Movers:
    """`places` has each one's position among theta, the rates and the losses."""

    names: tuple[str, ...]
    places: Ints
    count: int  # of the portfolio's names

    @classmethod
    def of(cls, model: CreditModel, wrt: Sequence[str]) -> "Movers":
        known, count = {name: k for k, name in enumerate(model.parameters)}, len(model.portfolio.rates)
        vectors = {name: [x for x in known if vector_name(x) == name] for name in ("rates", "losses")}
        names = tuple(dict.fromkeys(x for name in wrt for x in vectors.get(name) or [name]))
        for name in (each for each in names if each not in known):
            own = "rates and losses" if vectors["losses"] else "and rates"
            raise InputError(
                f"the model has no parameter '{name}'. Its parameters are theta, {own}; one name's are "
                f"written as rates[1], up to rates[{count}].",
                ("wrt",),
            )
        return cls(names, np.array([known[name] for name in names], dtype=int), count)

    @property
    def has_theta(self) -> bool:
        return bool((self.places == 0).any())

    @property
    def has_rates(self) -> bool:
        return bool(((self.places > 0) & (self.places <= self.count)).any())

    @property
    def has_losses(self) -> bool:
        return bool((self.places > self.count).any())

    def rows(self, size: int, theta: Floats | None, rates: Floats | None, losses: Floats | None) -> Floats:
        """(P, size), from (size,) and two of (names, size). None stands for zeros."""
        found = np.zeros((len(self.places), size))
        for own, first in ((None if theta is None else theta[None], 0), (rates, 1), (losses, 1 + self.count)):
            if own is not None:
                inside = (self.places >= first) & (self.places < first + len(own))
                found[inside] = own[self.places[inside] - first]
        return found
