"""A digest of a Python function in a config, so that a changed function is a changed config.

A pickle would not do: it names an importable function without its code, and holds line numbers.
"""

import copyreg
import hashlib
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


def fingerprint(value: object) -> str:
    """Covers code, defaults, closures and the globals that the code names, and so on through those.

    Installed libraries count by name alone. Comments, line numbers and addresses do not count.
    """
    digest = hashlib.sha256()
    for token in _tokens(value, (), frozenset()):
        digest.update(token.encode(errors="backslashreplace") + b"\0")
    return digest.hexdigest()[:16]


def _tokens(value: Any, parents: tuple[int, ...], names: frozenset[str]) -> Iterator[str]:
    """`names` are those that the enclosing function uses; they select what counts of a module."""
    if value is None or isinstance(value, str | bytes | int | float | complex):
        yield repr(value)
    elif id(value) in parents:
        yield f"parent {parents.index(id(value))}"
    elif isinstance(value, set | frozenset):  # whose order differs between processes
        yield from ("set", *sorted("\0".join(_tokens(item, (*parents, id(value)), names)) for item in value))
    else:
        yield f"{type(value).__name__}("
        names = frozenset(_names(value.__code__)) if isinstance(value, FunctionType) else names
        for part in _parts(value, names):
            yield from _tokens(part, (*parents, id(value)), names)
        yield ")"


def _parts(value: Any, names: frozenset[str]) -> list[Any]:
    if type(value) in (list, tuple):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_argcount]
    if isinstance(value, FunctionType):
        return _function_parts(value, names)
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, ModuleType):
        return [value.__name__, {} if _is_library(value.__name__) else _named(vars(value), names)]
    if isinstance(value, type):
        if _is_library(value.__module__):
            return [value.__module__, value.__qualname__]
        members = {
            name: member
            for name, member in vars(value).items()
            if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
        }
        return [value.__qualname__, value.__bases__, members]
    return _object_parts(value)


def _function_parts(function: FunctionType, names: frozenset[str]) -> list[Any]:
    captured = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that is not yet bound
            captured.append(cell.cell_contents)
    if _is_library(function.__globals__.get("__name__")):
        return [function.__module__, function.__qualname__, captured]
    defaults = [function.__defaults__, function.__kwdefaults__]
    return [function.__code__, defaults, captured, _named(function.__globals__, names)]


def _object_parts(value: Any) -> list[Any]:
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if wrapped := inspect.getattr_static(value, "__wrapped__", None):  # cached, or compiled by Numba
        return [wrapped]
    if value is np.random.mtrand._rand:  # SciPy's distributions all hold it, and it is seeded afresh
        return []
    try:
        reduce: Any = copyreg.dispatch_table.get(type(value))
        state = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception:  # a lock or an open file, which holds nothing to compare
        return []
    return [list(part) if isinstance(part, Iterator) else part for part in state]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _named(namespace: Mapping[str, Any], names: frozenset[str]) -> dict[str, Any]:
    return {name: namespace[name] for name in sorted(names) if name in namespace}


def _is_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    if package == "glrsim" or package in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return package != "__main__" and file.startswith(_LIBRARY_FOLDERS)
