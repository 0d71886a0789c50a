"""Lets a DataFrame stand in a config where a file's name does."""

import hashlib
import sys
from collections.abc import Mapping
from typing import Any, Self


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
        digest.update(
            pandas.util.hash_pandas_object(value.astype(str), index=any(value.index.names))
            .to_numpy()
            .tobytes()
        )
        name = FrameName(f"DataFrame {digest.hexdigest()[:8]}")
        name.frame = value
        return name
    if isinstance(value, Mapping):
        return {key: item if key == "values" else with_frames_named(item) for key, item in value.items()}
    is_nested = isinstance(value, list) and not set(map(type, value)) <= {float, int, str}
    return list(map(with_frames_named, value)) if is_nested else value
