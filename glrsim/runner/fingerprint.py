"""A digest of a Python function in a config, so that a changed function is a changed config.

A pickle would not do: it names an importable function without its code, and holds line numbers.
"""

import inspect
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from joblib.hashing import NumpyHasher

_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


def fingerprint(value: object) -> str:
    """Covers code, defaults, closures and the globals that the code names, and so on through those.

    Installed libraries count by name alone. Comments, line numbers and addresses do not count.
    """
    return _Hasher().hash(value)[:16]


class _Hasher(NumpyHasher):
    names: tuple[str, ...] = ()  # that the functions use; they select what counts of a module

    def save(self, value: Any) -> None:
        if isinstance(value, MethodType | frozenset):
            value = (value.__func__, value.__self__) if isinstance(value, MethodType) else set(value)
        with suppress(TypeError, pickle.PicklingError):  # a lock or an open file holds nothing to compare
            super().save(value)

    def reducer_override(self, value: Any) -> Any:
        """The parts go in as a state, which may refer to the whole."""
        parts = None if value is list else self._parts(value)
        return NotImplemented if parts is None else (list, (), parts)

    def _parts(self, value: Any) -> list[Any] | None:
        match value:
            case CodeType():
                return [value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_argcount]
            case FunctionType():
                captured = [x.cell_contents for x in value.__closure__ or () if repr(x)[-6:] != "empty>"]
                if _is_library(value.__globals__.get("__name__")):
                    return [value.__module__, value.__qualname__, captured]
                self.names += (names := tuple(_names(value.__code__)))
                defaults = [value.__defaults__, value.__kwdefaults__]
                return [value.__code__, defaults, captured, _named(value.__globals__, names)]
            case ModuleType():
                return [
                    value.__name__,
                    {} if _is_library(value.__name__) else _named(vars(value), self.names),
                ]
            case type() if _is_library(value.__module__):
                return [value.__module__, value.__qualname__]
            case type():
                own = {
                    k: x for k, x in vars(value).items() if callable(x) or not k.startswith(("__", "_abc_"))
                }
                return [value.__qualname__, value.__bases__, own]
            case property() | cached_property() | staticmethod() | classmethod():
                return [getattr(value, name, None) for name in ("fget", "func", "__func__")]
        if wrapped := inspect.getattr_static(value, "__wrapped__", None):  # cached, or compiled by Numba
            return [wrapped]
        # SciPy's distributions all hold NumPy's own generator, which is seeded afresh.
        return [] if value is np.random.mtrand._rand else None


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _named(namespace: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: namespace[name] for name in sorted(names) if name in namespace}


def _is_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    if package == "glrsim" or package in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return package != "__main__" and file.startswith(_LIBRARY_FOLDERS)
