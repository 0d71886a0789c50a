"""Builds a portfolio and its contract from a config's `model`."""

import math
from collections.abc import Mapping
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.data.files.tables import Table, checksum, read_table
from glrsim.errors import InputError, at_key, suggest
from glrsim.models.credit.contracts import Contract, CustomPayoff, KthToDefault, Tranche
from glrsim.models.credit.copulas import COPULAS, Copula
from glrsim.models.credit.scenarios import Portfolio
from glrsim.models.credit.spec import (
    CONTRACTS,
    MOST_NAMES,
    BdsSpec,
    CdoSpec,
    CreditKeys,
    CreditSpec,
    PayoffSpec,
    PortfolioSource,
)
from glrsim.settings import validate
from glrsim.streams import Stream
from glrsim.symbolic.elements import flat_parameters

_DEFAULT_NAMES = 10
_PREMIUM_PERIOD = 0.25
_MOST_PREMIUMS = 10_000


class CreditModel:
    """Errors carry a key that is relative to `model`."""

    def __init__(self, given: Mapping[str, Any], folder: Path) -> None:
        self.checksums: dict[str, str] = {}
        self.notes: list[str] = []
        spec = validate(_schema(given), given)
        self.name, copula = spec.name, _copula(spec)
        losses, rates = self._names(spec, folder)
        self.losses = losses
        self.portfolio = Portfolio(copula, spec.parameters.theta, rates)
        self.spec, self.contract = spec, _contract(spec, losses)
        vectors = {"rates": rates} | ({} if isinstance(spec, PayoffSpec) else {"losses": losses})
        self.parameters: dict[str, float] = flat_parameters({"theta": spec.parameters.theta, **vectors})
        self.values = np.array(list(self.parameters.values()))

    def at(self, values: Floats) -> tuple[Portfolio, Contract]:
        """At other values of `parameters`. Raises InputError with a clause."""
        copula, (rates, losses) = self.portfolio.copula, np.split(values[1:], [len(self.portfolio.rates)])
        if not copula.allows(values[0]):
            low, high = copula.bounds
            raise InputError(f"theta is outside {low:g} to {high:g}, the range of the {copula.name} copula.")
        if (rates <= 0).any() or (losses < 0).any():
            raise InputError("a rate is 0 or below." if (rates <= 0).any() else "a loss is below 0.")
        return Portfolio(copula, float(values[0]), rates), _contract(self.spec, losses)

    def _names(self, spec: CreditSpec, folder: Path) -> tuple[Floats, Floats]:
        """Each name's loss and default rate. A payoff has no use for losses, which are then NaN."""
        needs_losses = not isinstance(spec, PayoffSpec)
        if spec.losses is not None and not needs_losses:
            raise InputError("a payoff sees only default times. Use the losses inside it.", ("losses",))
        if spec.losses is not None or spec.rates is not None:
            if spec.portfolio:
                raise InputError("give either this, or 'losses' and 'rates'.", ("portfolio",))
            return _inline(spec, needs_losses)
        source = spec.portfolio or PortfolioSource(names=_DEFAULT_NAMES)
        with at_key("portfolio"):
            _check_source(source)
            if source.names:
                self.notes.append(
                    f"The portfolio has {source.names} names, with losses and rates drawn uniformly from "
                    f"(0, 1) by its seed {source.seed}."
                )
                losses, rates = (
                    1 - Stream(source.seed, ("portfolio",)).generator().random((source.names, 2)).T
                )
                return losses, rates
            table = read_table(source, folder)
            losses, rates = _columns(table, source, needs_losses)
        self.checksums[str(source.file)] = checksum(losses, rates)
        self.notes += table.notes
        return losses, rates


def credit_models(settings: CreditKeys, folder: Path) -> dict[str | None, CreditModel]:
    """The model, or for each named measure the model with that one's terms of the contract."""
    with at_key("model"):
        model = CreditModel(settings.model, folder)
    if settings.measure is None:
        return {None: model}
    terms = sorted(type(model.spec).model_fields.keys() - CreditSpec.model_fields.keys())
    named: dict[str | None, CreditModel] = {}
    for name, changes in settings.measure.items():
        with at_key("measure", name):
            for key in changes.keys() - terms:
                raise InputError(
                    f"a measure changes the terms of the contract. {suggest(key, terms)}", (key,)
                )
            named[name] = own = copy(model)
            own.spec = validate(type(model.spec), {**settings.model, **changes})
            own.contract = _contract(own.spec, own.losses)
    return named


def _schema(given: Mapping[str, Any]) -> type[CreditSpec]:
    name = given.get("name")
    if "payoff" in given:
        if name in CONTRACTS:
            raise InputError(f"a payoff takes the place of {name}. Remove 'name'.", ("payoff",))
        return PayoffSpec
    if name not in CONTRACTS:
        raise InputError(
            "a model with a 'copula' needs 'name: cdo' or 'name: bds', or a 'payoff' from Python."
        )
    return CONTRACTS[name]


def _copula(spec: CreditSpec) -> Copula:
    if spec.copula not in COPULAS:
        raise InputError(f"unknown copula '{spec.copula}'. {suggest(spec.copula, COPULAS)}", ("copula",))
    copula, theta = COPULAS[spec.copula], spec.parameters.theta
    if not copula.allows(theta):
        low, high = copula.bounds
        raise InputError(
            f"the {copula.name} copula needs a value from {low:g} to {high:g}; found {theta:g}.",
            ("parameters", "theta"),
        )
    return copula


def _inline(spec: CreditSpec, needs_losses: bool) -> tuple[Floats, Floats]:
    if spec.rates is None or (needs_losses and spec.losses is None):
        given, missing = ("losses", "rates") if spec.rates is None else ("rates", "losses")
        raise InputError(f"'{missing}' is missing. Add it, with one value for each name.", (given,))
    losses = [math.nan] * len(spec.rates) if spec.losses is None else spec.losses
    if len(losses) != len(spec.rates):
        raise InputError(
            f"there are {len(losses)} losses and {len(spec.rates)} rates. Give one of each for every name.",
            ("rates",),
        )
    return np.array(losses, dtype=float), np.array(spec.rates, dtype=float)


def _check_source(source: PortfolioSource) -> None:
    if (source.file is None) == (source.names is None):
        raise InputError("give either a 'file', or the number of 'names' to draw.")
    drawn = {"names", "seed"}
    if stray := (source.model_fields_set - drawn if source.names else source.model_fields_set & drawn):
        owner = "file" if source.names else "names"
        raise InputError(f"this goes with '{owner}'. Remove it.", (min(stray),))


def _columns(table: Table, source: PortfolioSource, needs_losses: bool) -> tuple[Floats, Floats]:
    if len(table) > MOST_NAMES:
        raise InputError(
            f"{source.file} has {len(table):,} rows, and a portfolio at most {MOST_NAMES:,} names."
        )

    def read(key: str, plural: str) -> Floats:
        column = getattr(source, key)
        if key not in source.model_fields_set and not table.has(column) and table.has(plural):
            column = plural
        with at_key(key):
            return table.numbers(column)

    rates = read("rate", "rates")
    losses = read("loss", "losses") if needs_losses else np.full(len(rates), np.nan)
    for values, wrong, rule in (
        (rates, rates <= 0, "a default rate must be above 0"),
        (losses, losses < 0, "a loss must not be negative"),
    ):
        if wrong.any():
            row = int(np.argmax(wrong))
            raise InputError(
                f"{rule}; found {values[row]:g}. Correct or remove the row.", place=table.place(row)
            )
    return losses, rates


def _contract(spec: CreditSpec, losses: Floats) -> Contract:
    if isinstance(spec, PayoffSpec):
        return CustomPayoff(spec.payoff)
    if not losses.any():
        raise InputError(
            "every loss is 0, so there is nothing to price.", ("losses" if spec.losses else "portfolio",)
        )
    if isinstance(spec, CdoSpec):
        low, high = (share * float(losses.sum()) for share in spec.tranche)
        return Tranche(losses, spec.maturity, low, high)
    assert isinstance(spec, BdsSpec)
    if spec.kth > len(losses):
        raise InputError(f"the portfolio has {len(losses)} names, so this can be at most that.", ("kth",))
    dates, premiums = _schedule(spec)
    # The premium leg is reported as an amount paid, and the net value subtracts it.
    of_losses, of_premiums = {"protection": (1, 0), "premium": (0, -1), "net": (1, 1)}[spec.leg]
    return KthToDefault(
        losses * of_losses, spec.maturity, spec.kth, spec.interest, dates, premiums * of_premiums
    )


def _schedule(spec: BdsSpec) -> tuple[Floats, Floats]:
    """Without dates, one premium is due each quarter, and a list of them at equal intervals."""
    if spec.premium_dates:
        dates = np.array(spec.premium_dates, dtype=float)
    elif len(spec.premiums) > 1:
        dates = np.linspace(0, spec.maturity, len(spec.premiums) + 1)[1:]
    else:
        count = min(math.ceil(spec.maturity / _PREMIUM_PERIOD - 1e-9), _MOST_PREMIUMS)
        dates = np.linspace(0, spec.maturity, max(count, 1) + 1)[1:]
    if (np.diff(dates) <= 0).any() or dates[-1] > spec.maturity:
        raise InputError(
            f"the dates must increase, and none may be after the maturity {spec.maturity:g}.",
            ("premium_dates",),
        )
    if len(spec.premiums) not in (1, len(dates)):
        raise InputError(
            f"there are {len(spec.premiums)} premiums and {len(dates)} dates. Give one, or one for each.",
            ("premiums",),
        )
    return dates, np.full(len(dates), spec.premiums, dtype=float)
