"""What is asked of a law: which quantities, where, and in which parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import NotApplicableError
from glrsim.gradients.estimator import Quantity
from glrsim.gradients.laws.law import MeasureLaw, TalliedLaw

AT_POINTS, AT_LEVELS = ("cdf", "mass", "density"), ("quantile", "shortfall")
DERIVATIVE = "_derivative"

STEPS_NOTE = (
    "among separate values a quantile moves in steps, so its derivative is only that of the value on which "
    "it lies. A shortfall shows the trend."
)

_SINGLES_PER_PAIR = 10  # values seen once for each seen twice: beyond this, a part of the law is continuous

Tables = dict[str, Floats]  # for each of a law's methods, what it gave


@dataclass(frozen=True, eq=False)
class LawRequest:
    """`places` has the points or levels of each of a law's methods, and `named` the config's `quantities`."""

    places: Mapping[str, Floats]
    wrt: tuple[str, ...]
    named: Sequence[str] | None = None
    measure: str | None = None

    def only(self, *methods: str) -> "LawRequest":
        kept = (x for x in methods if self._shows(x) or self._shows(x + DERIVATIVE))
        return replace(self, places={x: self.places[x] for x in kept if len(self.places.get(x, ()))})

    def _shows(self, quantity: str) -> bool:
        if quantity.startswith(AT_LEVELS):
            return True
        return quantity in self.named if self.named else quantity != "density" + DERIVATIVE

    def suiting(self, law: MeasureLaw) -> "LawRequest":
        """With a density only where the law has one, and by default masses only where it has atoms."""
        places = dict(self.places)
        if "density" in places and is_discrete(law):
            if self.named:
                raise NotApplicableError(
                    "the measure takes only separate values, so it has no density. Ask for 'mass' or 'cdf'.",
                    ("quantities",),
                )
            del places["density"]
        if "mass" in places and not self.named:
            at = places["mass"]
            places["mass"] = at[law.is_atom(at) | (is_whole(law) & (at % 1 == 0))]
        return replace(self, places=places).only(*places)

    def tables(self, law: MeasureLaw) -> Tables:
        return {method: getattr(law, method)(at) for method, at in self.places.items()}

    def _shown(self) -> list[tuple[str, int]]:
        """Each method, and which of its rows: 0 for the value and then one for each parameter."""
        return [
            (method, row)
            for rows in ([0], range(1, 1 + len(self.wrt)))
            for method in self.places
            for row in rows
            if self._shows(method + DERIVATIVE * bool(row))
        ]

    def rows(self, tables: Tables) -> Floats:
        """(replicates, quantities)."""
        return np.hstack([tables[method][:, row] for method, row in self._shown()])

    def quantities(self, steps: Mapping[str, float] | None = None) -> list[Quantity]:
        """A quantile that never varies lies on an atom, so its 0 is no unseen event."""
        found = []
        for method, row in self._shown():
            name = self.wrt[row - 1] if row else None
            extra = {"step": steps[name]} if name and steps and name in steps else None
            quantity, is_exact = method + DERIVATIVE * bool(row), method == "quantile"
            found += [
                Quantity(quantity, name, at, extra, is_exact, self.measure)
                for at in self.places[method].tolist()
            ]
        return found


def is_whole(law: MeasureLaw) -> bool:
    return law.is_discrete if not isinstance(law, TalliedLaw) else not (law.seen % 1).any()


def is_discrete(law: MeasureLaw) -> bool:
    """As far as a pilot shows. Beside a single atom there may be a continuous part that is merely rare."""
    if not isinstance(law, TalliedLaw) or law.is_weighted:
        return law.is_discrete
    singles, pairs = ((law.repeats[1] == k).sum() for k in (1, 2))
    return len(law.atoms) > 1 and bool(law.is_discrete or singles <= _SINGLES_PER_PAIR * (pairs + 1))
