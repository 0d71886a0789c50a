"""Stops a symbolic derivation that takes too long or nests too deep."""

import ctypes
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from glrsim.errors import InputError
from glrsim.limits import from_environment
from glrsim.symbolic.expressions import TOO_DEEP

DERIVATION_SECONDS = 60
_LOOK_SECONDS = 0.1


class _Overdue(BaseException):
    """Not an Exception, which SymPy would catch here and there."""


@contextmanager
def limited_derivation() -> Iterator[None]:
    """Only CPU time inside SymPy counts, so neither a large file nor a busy machine brings a refusal.

    A second thread keeps the time. Unlike a signal, that serves any thread and any system.
    """
    seconds = from_environment("GLRSIM_DERIVATION_SECONDS") or DERIVATION_SECONDS
    watched, ended, lock = threading.current_thread(), threading.Event(), threading.Lock()

    def watch(left: float, last: float) -> None:
        while not ended.wait(_LOOK_SECONDS):
            with lock:
                before, last = last, time.process_time()
                stack = (
                    traceback.walk_stack(sys._current_frames()[watched.ident or 0])
                    if watched.is_alive()
                    else ()
                )
                if any(str(frame.f_globals.get("__name__")).startswith("sympy.") for frame, _ in stack):
                    left -= min(last - before, 2 * _LOOK_SECONDS)  # the rest is other threads'
                if left < 0 and not ended.is_set():
                    left = 1  # and again then, should something swallow the exception
                    raising = ctypes.c_ulong(watched.ident or 0), ctypes.py_object(_Overdue)
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(*raising)

    try:
        try:
            threading.Thread(target=watch, args=(seconds, time.process_time()), daemon=True).start()
            yield
        finally:
            with lock:
                ended.set()
    except _Overdue:
        raise InputError(
            f"deriving its formulas took over {seconds:g} s. Use fewer nested functions and fewer max, min "
            "and if, or fewer parameters at once; or allow more time with GLRSIM_DERIVATION_SECONDS.",
            ("model",),
        ) from None
    except RecursionError:
        raise InputError(TOO_DEEP, ("model",)) from None
