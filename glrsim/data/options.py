"""The `data` key."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from glrsim.data.files.options import FileSettings, Name
from glrsim.settings import Count, Formula, Number, Positive, Seed, Settings, as_list

_NOT_FOR_CHAINS = {
    "rounded": "states are not measurements. For states that may be wrong, use the model's 'recorded'",
    "censored": "a path that ends early needs no mark: the fit uses the visits that there are. Remove it",
    "between": "a chain's state is known or missing. Name its 'column', and leave unknown states empty",
    "truncated": "the fit takes each subject's first state as given, which allows for late entry. Remove it",
    "unit": "a chain's states have none. For its times, use 'time_unit'",
}


def _as_step(given: object) -> object:
    try:
        return float(Fraction(given.replace(" ", ""))) if isinstance(given, str) and "/" in given else given
    except (ValueError, ArithmeticError):
        return given


def _as_pairs(given: object) -> object:
    listed = as_list(given)
    assert isinstance(listed, list | tuple)
    pairs = listed if listed and isinstance(listed[0], list | tuple) else [listed]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise ValueError(
            "name two columns, as in [low, high]; for a vector, list such a pair for each output"
        )
    return pairs


def _as_codes(given: object) -> object:
    if isinstance(given, Mapping):
        return {str(column): as_list(codes) for column, codes in given.items()}
    return as_list(given)


GridStep = Annotated[Number, Field(ge=0), BeforeValidator(_as_step)]
Code = Number | str


class RoundingSettings(Settings):
    """The step, under the way in which values were rounded to it. A step of 0 says that they are exact."""

    nearest: GridStep | None = None
    down: GridStep | None = None
    up: GridStep | None = None

    @model_validator(mode="before")
    @classmethod
    def _step_alone(cls, given: object) -> object:
        return given if isinstance(given, Mapping) else {"nearest": given}

    @model_validator(mode="after")
    def _has_one_way(self) -> Self:
        if sum(step is not None for _, step in self) != 1:
            raise ValueError("give one step, as in 'rounded: 1', '{down: 1}' or '{up: 1}'")
        return self


class CensoringSettings(Settings):
    """In the rows where a condition holds, the true value lies to that side of the recorded one."""

    right: Formula | None = None
    left: Formula | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_a_side(cls, given: object) -> object:
        if not isinstance(given, Mapping):
            raise ValueError(f"say on which side the true value lies, as in {{right: {given}}}")
        return given


class TruncationSettings(Settings):
    """Values beyond these never reach the data. Each is a number or a column."""

    below: Number | str | None = None
    above: Number | str | None = None


class SourceSettings(FileSettings):
    """A file, listed values, or a number of rows to simulate."""

    column: Name | dict[str, Name] | None = None
    values: list[Any] | None = None
    simulate: Count | None = None
    seed: Seed | None = None  # makes every replication see the same simulated data
    covariates: dict[str, Name | list[Any]] | None = None  # by default, the file's other columns
    where: Formula | None = None
    weights: Name | list[Any] | None = None
    missing: Annotated[list[Code] | dict[str, list[Code]], BeforeValidator(_as_codes)] | None = None
    not_missing: Annotated[list[Number], BeforeValidator(as_list)] | None = None  # but like a code

    @field_validator("covariates", mode="before")
    @classmethod
    def _names_alone(cls, given: object) -> object:
        names = [given] if isinstance(given, str) else given
        return {str(name): name for name in names} if isinstance(names, list | tuple) else given

    def require_one_source(self, of_simulation: set[str], of_file: set[str]) -> set[str]:
        """Raises ValueError if a key does not go with the data's source. Returns the keys that are given."""
        given = {key for key in self.model_fields_set if getattr(self, key) is not None}
        lists_ends = {"between", "covariates"} <= given
        if (len(given & {"file", "values", "simulate"}) or lists_ends) != 1:
            raise ValueError("give just one of 'file', 'values' and 'simulate'")
        for source, keys in (("simulate", of_simulation), ("file", {*of_file, *FileSettings.model_fields})):
            if source not in given and (stray := given & keys):
                raise ValueError(f"'{min(stray)}' goes with '{source}'. Remove it")
        return given


class DataSettings(SourceSettings):
    """Of a model in the expression language."""

    column: Name | None = None
    columns: list[Name] | None = None  # one for each output of a vector
    subject: Name | list[Any] | None = None
    subjects: Count | None = None  # to simulate, with that many rows each
    model: Any = None  # to simulate from, if not the one that is fitted
    # Each of these four has one entry for all outputs, or one for each.
    rounded: Annotated[list[RoundingSettings | None], BeforeValidator(as_list)] | None = None
    censored: Annotated[list[CensoringSettings | None], BeforeValidator(as_list)] | None = None
    truncated: Annotated[list[TruncationSettings | None], BeforeValidator(as_list)] | None = None
    between: Annotated[list[list[Name]], BeforeValidator(_as_pairs)] | None = None
    unit: str | None = None

    @property
    def output_columns(self) -> list[str]:
        if self.between:
            return [name for pair in self.between for name in pair]
        return self.columns or ([self.column] if self.column else [])

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        self.require_one_source({"model", "seed", "subjects"}, {"column", "columns", "unit"})
        if self.subjects and self.subject is not None:
            raise ValueError("give 'subjects' or list each row's 'subject', not both")
        if self.between and (self.column or self.columns):
            raise ValueError("'between' takes the place of 'column'. Remove one")
        if self.between and self.simulate:
            raise ValueError(
                "'between' does not say how intervals arise. Simulate 'rounded' or 'censored' data"
            )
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
    entered_exactly: Annotated[list[Any], BeforeValidator(as_list)] = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _refuse_keys_of_series(cls, given: object) -> object:
        for key, cause in _NOT_FOR_CHAINS.items():
            if isinstance(given, Mapping) and key in given:
                raise ValueError(f"'{key}' does not apply: {cause}")
        return given

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        given = self.require_one_source({"subjects", "seed"}, {"column", "time", "time_unit", "subject"})
        if self.simulate and (stray := given & {"where", "weights"}):
            raise ValueError(f"'{min(stray)}' goes with a chain's 'file' or 'values'. Remove it")
        if {"time", "interval"} <= given:
            raise ValueError("give 'time' or 'interval', not both")
        if self.continuous and self.values is not None:
            raise ValueError("a path seen continuously needs a file with the 'time' of each jump")
        return self


class NewRowSettings(FileSettings):
    """The `predict` key: the steps after the data, or rows in a file or in lists."""

    steps: Count | None = None
    covariates: dict[str, Name | list[Any]] | None = None
    subject: Name | list[Any] | None = None
    time: Name | list[Number] | None = None  # of a chain's new rows
    interval: Positive | None = None  # between them; by default the data's

    @field_validator("covariates", mode="before")
    @classmethod
    def _arrays_as_lists(cls, given: object) -> object:
        if not isinstance(given, Mapping):
            return given
        return {name: x if isinstance(x, str) else as_list(x) for name, x in given.items()}

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.steps and (self.file or self.subject is not None or self.time is not None):
            raise ValueError("'steps' go on from every subject's last row. Give them, or new rows, not both")
        if not (self.steps or self.file or self.covariates or self.subject or self.time):
            raise ValueError("give 'steps', a 'file' of new rows, or their 'covariates'")
        return self
