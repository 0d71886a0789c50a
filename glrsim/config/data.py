"""The `data` key of a model in the expression language."""

from typing import Any, Self

from pydantic import field_validator, model_validator

from glrsim.config.files import FileSettings, Name
from glrsim.config.settings import Count, Seed


class DataSettings(FileSettings):
    column: Name | None = None
    columns: list[Name] | None = None  # one for each output of a vector
    values: list[Any] | None = None
    covariates: dict[str, Name | list[Any]] | None = None  # by default, the file's other columns
    subject: Name | list[Any] | None = None
    simulate: Count | None = None
    model: Any = None  # to simulate from, if not the one that is fitted
    seed: Seed | None = None  # makes every replication see the same simulated data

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
        require_one_source(self, {"model", "seed"}, {"column", "columns"})
        if self.column and self.columns:
            raise ValueError("give 'column' or 'columns', not both")
        return self


def require_one_source(data: FileSettings, of_simulation: set[str], of_file: set[str]) -> set[str]:
    """Raises ValueError if a key does not go with the data's source. Returns the keys that are given."""
    given = {key for key in data.model_fields_set if getattr(data, key) is not None}
    if len(given & {"file", "values", "simulate"}) != 1:
        raise ValueError("give just one of 'file', 'values' and 'simulate'")
    for source, keys in (("simulate", of_simulation), ("file", {*of_file, *FileSettings.model_fields})):
        if source not in given and (stray := given & keys):
            raise ValueError(f"'{min(stray)}' goes with '{source}'. Remove it")
    return given
