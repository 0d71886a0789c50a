"""Does the fitted model behave like the data? Summaries of the data, among those of simulated copies."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from glrsim.arrays import Floats, Ints
from glrsim.data.dataset import SUBJECTS, Dataset
from glrsim.likelihood.bands import band_of

COPIES = 399  # so that the two most extreme on either side have p-values of 0.01 or less
MOST_COPIED_ROWS = 2_000
QUANTILES = {"low": 0.025, "lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75, "high": 0.975}
_LAGS, _PAIRS_PER_LAG = (1, 10), 4
_ROWS_FOR_FAR_TAIL = 500


@np.errstate(all="ignore")
def of_values(values: Floats, subjects: Ints | None) -> dict[str, Floats]:
    """From (rows, data and copies), with NaN where missing. A series has `subjects`, one after another."""
    is_seen = ~np.isnan(values[:, 0])
    if (count := is_seen.sum()) < 2:
        return {}
    tail, seen = 1 if count >= _ROWS_FOR_FAR_TAIL else 5, values[is_seen]
    low, high = np.percentile(seen, [tail, 100 - tail], 0, method="inverted_cdf")
    found = {
        "mean": seen.mean(0),
        "standard deviation": seen.std(0),
        f"{tail}% quantile": low,
        f"{100 - tail}% quantile": high,
    }
    scores = (values - found["mean"]) / found["standard deviation"]
    for lag in _LAGS if subjects is not None else ():
        assert subjects is not None
        pairs = np.flatnonzero((subjects[lag:] == subjects[:-lag]) & is_seen[lag:] & is_seen[:-lag])
        if len(pairs) >= _PAIRS_PER_LAG * lag:
            found[f"autocorrelation at lag {lag}"] = np.mean(scores[pairs] * scores[pairs + lag], 0)
    return found


def summary_table(summaries: Iterable[tuple[str, Mapping[str, Floats]]]) -> pd.DataFrame:
    """One row for each that varies: the data's value, quantiles of the copies', and a two-sided p-value."""
    rows = []
    for output, own in summaries:
        for name, values in own.items():
            observed, copies = values[0], values[1:][np.isfinite(values[1:])]
            if np.isfinite(observed) and len(copies) > len(values) / 2 and np.ptp([observed, *copies]) > 0:
                rank = min(np.sum(copies <= observed), np.sum(copies >= observed)) + 1
                ends = np.quantile(copies, list(QUANTILES.values()))
                row = {
                    "output": output,
                    "summary": name,
                    "observed": observed,
                    **dict(zip(QUANTILES, ends, strict=True)),
                }
                rows.append(row | {"p_value": min(2 * rank / (len(copies) + 1), 1.0)})
    return pd.DataFrame(rows)


def effect_table(effects: Iterable[tuple[str | None, str, Floats]], data: Dataset) -> pd.DataFrame:
    tables = []
    for column, name, draws in effects:
        labels = data.labels.get(column or SUBJECTS) or range(1, len(draws) + 1)
        own = {"effect": name, "column": column or "subject", "label": list(map(str, labels))}
        tables.append(
            pd.DataFrame(own | dict(zip(("mean", "low", "high"), band_of(draws), strict=True))).dropna()
        )
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
