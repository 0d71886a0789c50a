"""Stops a symbolic derivation that takes too long or nests too deep."""

import ctypes
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from glrsim.config.environment import from_environment
from glrsim.errors import InputError
from glrsim.model.expressions import TOO_DEEP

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
    watch = _Watch(seconds)
    try:
        try:
            watch.start()
            yield
        finally:
            watch.end()
    except _Overdue:
        raise InputError(
            f"deriving its formulas took over {seconds:g} s. Use fewer nested functions and fewer max, min "
            "and if, or fewer parameters at once; or allow more time with GLRSIM_DERIVATION_SECONDS.",
            ("model",),
        ) from None
    except RecursionError:
        raise InputError(TOO_DEEP, ("model",)) from None


class _Watch(threading.Thread):
    """Raises _Overdue in the thread that made it."""

    def __init__(self, seconds: float) -> None:
        super().__init__(daemon=True)
        self.left, self.watched = seconds, threading.get_ident()
        self.clock, self.ended, self.lock = _cpu_clock(self.watched), threading.Event(), threading.Lock()
        self.last = self.clock()

    def run(self) -> None:
        while not self.ended.wait(_LOOK_SECONDS):
            with self.lock:
                if not self.ended.is_set():
                    self._look()

    def _look(self) -> None:
        before, self.last = self.last, self.clock()
        if _is_in_sympy(sys._current_frames().get(self.watched)):
            self.left -= self.last - before
            if self.left < 0:
                self.left = 1  # and again then, should something swallow the exception
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(self.watched), ctypes.py_object(_Overdue)
                )

    def end(self) -> None:
        with self.lock:
            self.ended.set()


def _cpu_clock(thread: int) -> Callable[[], float]:
    if not hasattr(time, "pthread_getcpuclockid"):
        return time.process_time
    clock = time.pthread_getcpuclockid(thread)
    return lambda: time.clock_gettime(clock)


def _is_in_sympy(frame: FrameType | None) -> bool:
    while frame and not str(frame.f_globals.get("__name__")).startswith("sympy."):
        frame = frame.f_back
    return frame is not None
