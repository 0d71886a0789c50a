"""Changes to a config by dotted key: `--set` and `sweep`."""

import math
from collections.abc import Mapping
from copy import deepcopy
from itertools import product
from typing import Any

from glrsim.errors import InputError

MAX_CELLS = 10_000
_PLAIN = {float, int, str, type(None)}
_SHORTHANDS = {"model": "name", "estimator": "name", "sa": "method"}


def overridden(config: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the config with each dotted key set."""
    changed = _copied(dict(config))
    for dotted, value in changes.items():
        if "" in dotted.split("."):
            raise InputError(f"cannot set '{dotted}': write one dot between keys, as in estimator.samples.")
        head, _, rest = dotted.partition(".")
        # A sweep's own keys hold dots.
        _assign(changed, [head, rest] if head == "sweep" and rest else dotted.split("."), value, dotted)
    return changed


def _copied(value: Any) -> Any:
    """As `deepcopy`, which is slow on a long list of data."""
    if type(value) is dict:
        return {key: _copied(each) for key, each in value.items()}
    if type(value) is list:
        return list(value) if set(map(type, value)) <= _PLAIN else list(map(_copied, value))
    return deepcopy(value)


def _assign(node: dict[str, Any] | list[Any], path: list[str], value: object, dotted: str) -> None:
    head, *rest = path
    if isinstance(node, list) and not head.isdecimal():
        # `estimator.samples` on a list: the entries that have the key, or else all of them.
        entries = [entry for entry in node if isinstance(entry, dict)]
        if not entries:
            raise InputError(
                f"cannot set '{dotted}': give the position in the list, from 0, before '{head}'."
            )
        for entry in [entry for entry in entries if head in entry] or entries:
            _assign(entry, path, value, dotted)
        return
    key: Any = int(head) if isinstance(node, list) else head
    if isinstance(node, list) and key >= len(node):
        raise InputError(f"cannot set '{dotted}': the list's positions run from 0 to {len(node) - 1}.")
    if not rest:
        node[key] = deepcopy(value)
        return
    node[key] = _spelled_out(head, node[key] if isinstance(node, list) else node.get(key))
    if not isinstance(node[key], dict | list):
        raise InputError(f"cannot set '{dotted}': '{head}' is {node[key]!r}, which has no parts.")
    _assign(node[key], rest, value, dotted)


def _spelled_out(key: str, value: object) -> object:
    if key in _SHORTHANDS and isinstance(value, str):
        return {_SHORTHANDS[key]: value}
    if isinstance(value, list | tuple):
        return [_spelled_out(key, entry) for entry in value]
    return {} if value is None else value


def sweep_cells(sweep: object) -> list[dict[str, Any]]:
    """Every combination of the swept values; one empty combination if there is no sweep."""
    if sweep is None:
        return [{}]
    if not isinstance(sweep, Mapping):
        raise InputError("expected entries such as 'estimator.samples: [1e4, 1e5]'.", ("sweep",))
    for key, values in sweep.items():
        if str(key).partition(".")[0] in ("sweep", "task", "seed", "execution"):
            raise InputError(
                "this key cannot be swept. For several seeds, use 'replications'.", ("sweep", key)
            )
        if not isinstance(values, list | tuple) or not values:
            raise InputError(f"expected a list of values, such as [1, 2], not {values!r}.", ("sweep", key))
    count = math.prod(map(len, sweep.values()))
    if count > MAX_CELLS:
        raise InputError(f"{count:,} combinations are over the limit of {MAX_CELLS:,}. Split it.", ("sweep",))
    for key, values in sweep.items():
        if any(value in values[:index] for index, value in enumerate(values)):
            raise InputError("a value appears twice. Remove one.", ("sweep", key))
    return [dict(zip(sweep, values, strict=True)) for values in product(*sweep.values())]
