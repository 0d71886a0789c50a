"""A run's tables, in memory."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Run:
    """The tables of a run, by the names of their CSV files."""

    tables: dict[str, pd.DataFrame] = field(repr=False)
    info: dict[str, Any] = field(repr=False)  # the content of run.json
    directory: Path | None = None
    detached: bool = False  # the work was left with Slurm, and there are no results yet

    @property
    def summary(self) -> pd.DataFrame:
        """One row per sweep cell, estimator and quantity."""
        return self.tables["summary"]

    @property
    def replications(self) -> pd.DataFrame:
        return self.tables.get("replications", pd.DataFrame())

    @property
    def trajectories(self) -> pd.DataFrame:
        return self.tables.get("trajectories", pd.DataFrame())

    @property
    def warnings(self) -> list[str]:
        """Each distinct warning, with the estimator and the number of units that gave it."""
        return _messages(self.tables.get("warnings"))

    @property
    def failures(self) -> list[str]:
        """Why units failed, in the form of `warnings`."""
        return _messages(self.tables.get("failures"))

    @property
    def complete(self) -> bool:
        """Whether the tables hold every unit."""
        return self.info["units"]["done"] == self.info["units"]["total"]


def _messages(table: pd.DataFrame | None) -> list[str]:
    if table is None:
        return []
    counts = (
        table.astype({"estimator": object})
        .fillna({"estimator": ""})
        .groupby(["estimator", "message"], sort=False)
        .size()
    )
    return [
        f"{estimator}{': ' * bool(estimator)}{message}" + f" ({count} times)" * (count > 1)
        for (estimator, message), count in counts.items()
    ]
