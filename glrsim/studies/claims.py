"""The rules that turn estimates into verdicts."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from scipy import special

from glrsim.report.charts import short_key
from glrsim.store.result import Run

REPRODUCED = "reproduced"
PAPER_DIFFERS = "paper differs"
NOT_REPRODUCED = "not reproduced"
INCONCLUSIVE = "inconclusive"
UNCHECKABLE = "cannot be checked"
NOT_RUN = "not run"
PAPER, OWN = "paper", "glrsim"  # who makes a claim
MEANINGS = {
    REPRODUCED: "Our estimate agrees with the published and exact values, or the stated effect shows.",
    PAPER_DIFFERS: "Our estimate agrees with the exact value, and the published one does not.",
    NOT_REPRODUCED: "Our estimate disagrees, and no exact value supports it.",
    INCONCLUSIVE: "The run is too small to tell.",
    UNCHECKABLE: "The paper leaves out a setting on which the value depends.",
    NOT_RUN: "The tables lack what the claim needs.",
}

_AGREEMENT = 3.5  # standard errors; some hundred true claims then raise a false alarm in one run of twenty
_EFFECT = 2.0  # standard errors by which a stated effect must show
_VAGUE = 0.25  # with an error above this share of the target, agreement says little
_ABOUT = 2.0  # the factor that "about" allows
_ROUNDING = 1e-6

Runs = Mapping[str, Run]


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float = 0.0
    freedom: float = math.inf  # of the error

    @classmethod
    def of_row(cls, rows: pd.DataFrame) -> "Estimate":
        (row,) = rows.to_dict("records")
        return cls(float(row["estimate"]), float(row["std_error"]))

    @classmethod
    def of_mean(cls, values: pd.Series) -> "Estimate":
        return cls(float(values.mean()), float(values.sem()), int(values.count()) - 1)

    def reach(self, normal_errors: float) -> float:
        """The distance that is as unlikely as so many normal errors, by Student's t."""
        if math.isinf(self.freedom):
            return normal_errors * self.error
        return float(special.stdtrit(self.freedom, special.ndtr(normal_errors))) * self.error


@dataclass(frozen=True)
class Claim:
    claim: str
    verdict: str
    ours: float | None = None
    std_error: float | None = None
    exact: float | None = None
    published: float | None = None
    source: str = OWN


def stated(claim: Claim, by_paper: bool = True) -> Claim:
    """Marks what a paper says of its own estimator and model. All else is a check of our own."""
    return replace(claim, source=PAPER) if by_paper else claim


def uncheckable(text: str, lacking: str, ours: Estimate, published: float | None = None) -> Claim:
    """`ours` comes from settings of our choice, so it is shown and not judged."""
    text = f"{text} (the paper gives no {lacking})"
    return Claim(text, UNCHECKABLE, ours.value, ours.error or None, published=published, source=PAPER)


def equals(
    text: str,
    ours: Estimate,
    exact: float | None = None,
    published: Estimate | None = None,
    scale: float | None = None,
) -> Claim:
    """`scale` is the size against which the error counts as small; by default, that of the target."""
    reach = ours.reach(_AGREEMENT)
    right = exact is None or abs(ours.value - exact) <= reach + _ROUNDING * abs(exact)
    as_printed = published is None or abs(ours.value - published.value) <= math.hypot(
        reach, published.reach(_AGREEMENT)
    )
    target = published.value if published else exact
    if not math.isfinite(ours.value + reach):
        verdict = INCONCLUSIVE
    elif not right:
        verdict = NOT_REPRODUCED
    elif not as_printed:
        verdict = NOT_REPRODUCED if exact is None else PAPER_DIFFERS
    else:
        verdict = REPRODUCED if reach <= _AGREEMENT * _VAGUE * (scale or abs(target or 0)) else INCONCLUSIVE
    return Claim(text, verdict, ours.value, ours.error, exact, published.value if published else None)


def exceeds(text: str, ours: Estimate, threshold: float = 0.0) -> Claim:
    margin, reach = ours.value - threshold, ours.reach(_EFFECT)
    verdict = REPRODUCED if margin > reach else NOT_REPRODUCED if margin < -reach else INCONCLUSIVE
    return Claim(text, verdict, ours.value, ours.error or None)


def below(text: str, ours: Estimate, threshold: float) -> Claim:
    mirrored = exceeds(text, Estimate(-ours.value, ours.error, ours.freedom), -threshold)
    return Claim(text, mirrored.verdict, ours.value, mirrored.std_error)


def about(text: str, ours: float, published: float) -> Claim:
    close = published / _ABOUT <= ours <= published * _ABOUT
    verdict = INCONCLUSIVE if math.isnan(ours) else REPRODUCED if close else NOT_REPRODUCED
    return Claim(f"{text} (within a factor of {_ABOUT:g})", verdict, ours, published=published)


def where(table: pd.DataFrame, keys: Mapping[str, Any] | None = None, **columns: Any) -> pd.DataFrame:
    """The rows with these values. `keys` is for the names of swept keys, which hold dots."""
    for name, value in {**(keys or {}), **columns}.items():
        table = table[table[name] == value]
    return table


def cells(run: Run, table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """The rows of each sweep cell, with a suffix for a claim's text."""
    keys = list(run.info["sweep_columns"])
    for values, rows in table.groupby(keys, sort=False) if keys else [((), table)]:
        names = map(short_key, keys)
        yield "".join(f", {name}={value}" for name, value in zip(names, values, strict=True)), rows


@dataclass(frozen=True)
class Evidence:
    """Claims that `judge` derives from the runs of some configs, which it receives in this order."""

    configs: tuple[str, ...]
    judge: Callable[..., Iterable[Claim]]
