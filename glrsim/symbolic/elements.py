"""The names of a vector's elements, m[1], m[2] and so on, which are all that a built model has of it."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

MAX_ELEMENTS = 1_000  # of one vector or matrix


def element_name(name: str, position: int) -> str:
    return f"{name}[{position}]"


def vector_name(name: str) -> str:
    """m for m[2]; any other name as it is."""
    return re.sub(r"(\[[0-9]+\])+$", "", name)


def elements(names: Iterable[str], known: Collection[str]) -> list[str]:
    """With each vector among `known` spelled out. A name that is unknown stays, for the caller to refuse."""
    return [x for name in names for x in [x for x in known if x.startswith(f"{name}[")] or [name]]


def named_elements(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Of a list, or a list of lists. Anything else is its own one element."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple):
        yield name, value
        return
    if not value:
        raise ValueError(f"the list for '{name}' is empty. Give it a number")
    for position, item in enumerate(value, 1):
        yield from named_elements(element_name(name, position), item)


def flat_parameters(given: Mapping[Any, Any]) -> dict[Any, Any]:
    """Each list as its elements. An entry such as `m[2]: 5` replaces that element of the list `m`."""
    changes = {k: x for k, x in given.items() if vector_name(str(k)) != str(k) and vector_name(k) in given}
    flat = {k: x for name in given if name not in changes for k, x in named_elements(name, given[name])}
    for name, value in changes.items():
        for element, number in named_elements(name, value):
            if element not in flat:
                *_, last = elements([vector_name(name)], flat)
                remedy = "is one number" if last == vector_name(name) else f"counts from 1 and ends at {last}"
                raise ValueError(f"there is no {element}: '{vector_name(name)}' {remedy}")
            flat[element] = number
    return flat
