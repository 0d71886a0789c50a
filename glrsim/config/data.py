"""The `data` key."""

from typing import Any, Self

from pydantic import field_validator, model_validator

from glrsim.config.files import FileSettings, Name
from glrsim.config.settings import Count, Positive, Seed


class SourceSettings(FileSettings):
    """A file, listed values, or a number of rows to simulate."""

    column: Name | dict[str, Name] | None = None
    values: list[Any] | None = None
    simulate: Count | None = None
    seed: Seed | None = None  # makes every replication see the same simulated data

    def require_one_source(self, of_simulation: set[str], of_file: set[str]) -> set[str]:
        """Raises ValueError if a key does not go with the data's source. Returns the keys that are given."""
        given = {key for key in self.model_fields_set if getattr(self, key) is not None}
        if len(given & {"file", "values", "simulate"}) != 1:
            raise ValueError("give just one of 'file', 'values' and 'simulate'")
        for source, keys in (("simulate", of_simulation), ("file", {*of_file, *FileSettings.model_fields})):
            if source not in given and (stray := given & keys):
                raise ValueError(f"'{min(stray)}' goes with '{source}'. Remove it")
        return given


class DataSettings(SourceSettings):
    """Of a model in the expression language."""

    column: Name | None = None
    columns: list[Name] | None = None  # one for each output of a vector
    covariates: dict[str, Name | list[Any]] | None = None  # by default, the file's other columns
    subject: Name | list[Any] | None = None
    model: Any = None  # to simulate from, if not the one that is fitted

    @field_validator("covariates", mode="before")
    @classmethod
    def _names_alone(cls, given: object) -> object:
        names = [given] if isinstance(given, str) else given
        return {str(name): name for name in names} if isinstance(names, list | tuple) else given

    @property
    def output_columns(self) -> list[str]:
        return self.columns or ([self.column] if self.column else [])

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        self.require_one_source({"model", "seed"}, {"column", "columns"})
        if self.column and self.columns:
            raise ValueError("give 'column' or 'columns', not both")
        return self


class PanelSettings(SourceSettings):
    """Of a chain."""

    time: Name | None = None
    time_unit: str | None = None
    subject: Name | None = None
    subjects: Count = 1
    interval: Positive = 1.0
    continuous: bool = False

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        given = self.require_one_source({"subjects", "seed"}, {"column", "time", "time_unit", "subject"})
        if {"time", "interval"} <= given:
            raise ValueError("give 'time' or 'interval', not both")
        if self.continuous and self.values is not None:
            raise ValueError("a path seen continuously needs a file with the 'time' of each jump")
        return self
