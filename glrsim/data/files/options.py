"""The keys that name a data file or a DataFrame, and say how it is written."""

import hashlib
import sys
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from glrsim.settings import Settings

_CHARACTERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}


class FrameName(str):
    """A name that follows from a DataFrame's content, and carries it."""

    frame: Any

    def __deepcopy__(self, _: object) -> Self:
        return self


def with_frames_named(value: Any) -> Any:
    """A copy of a config's value that can be compared, swept and stored like any other."""
    pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported it
    if pandas and isinstance(value, pandas.DataFrame):
        digest = hashlib.sha256(repr(list(value.columns)).encode())
        columns = [x for _, x in value.items()] + [value.index.to_frame()] * any(value.index.names)
        for column in columns:
            if not isinstance(kind := getattr(column, "dtype", None), np.dtype) or kind.kind not in "biufmM":
                column = pandas.util.hash_pandas_object(column.astype(str), index=False)
            digest.update(str(kind).encode())
            digest.update(np.ascontiguousarray(column).view(np.uint8).data)
        name = FrameName(f"DataFrame {digest.hexdigest()[:8]}")
        name.frame = value
        return name
    if isinstance(value, Mapping):
        return {key: item if key == "values" else with_frames_named(item) for key, item in value.items()}
    is_nested = isinstance(value, list) and not set(map(type, value)) <= {float, int, str}
    return list(map(with_frames_named, value)) if is_nested else value


def _character(given: object) -> object:
    return _CHARACTERS.get(given.lower(), given) if isinstance(given, str) else given


def _delimiter(given: object) -> object:
    character = _character(given)
    if not isinstance(character, str) or len(character) != 1 or character in '"\r\n\0':
        raise ValueError(f"expected one character, or tab, space, comma or semicolon; found {given!r}")
    return character


def _decimal(given: object) -> object:
    if (mark := _character(given)) not in (".", ","):
        raise ValueError(f"expected '.' or ',' in quotes, or point or comma; found {given!r}")
    return mark


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError(f"unknown encoding '{name}'. Use a name like utf-8, cp1250 or shift_jis") from None
    return name


def _header(given: object) -> object:
    if not isinstance(given, bool) and not (isinstance(given, int) and given >= 1):
        raise ValueError(f"expected the header's line, counted from 1, or false for none; found {given!r}")
    return given


def _keep_frame(given: object, check: ValidatorFunctionWrapHandler) -> object:
    return given if isinstance(given, FrameName) else check(given)


def _as_name(given: object) -> object:
    return str(given) if type(given) is int else given


Name = Annotated[str, BeforeValidator(_as_name)]  # of a sheet or a column, which may be called 2024


class FileSettings(Settings):
    """A file, and the facts about it that cannot always be told from its content."""

    file: Annotated[str, WrapValidator(_keep_frame)] | None = None
    sheet: Name | None = None
    header: Annotated[bool | int, BeforeValidator(_header)] | None = None
    footer: Annotated[int, Field(ge=0, strict=True)] | None = None
    delimiter: Annotated[str, BeforeValidator(_delimiter)] | None = None
    decimal: Annotated[str, BeforeValidator(_decimal)] | None = None
    encoding: Annotated[Name, AfterValidator(_encoding)] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    clock: Literal["mm:ss", "hh:mm"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _file_name_alone(cls, given: object) -> object:
        return {"file": given} if isinstance(given, str) else given
