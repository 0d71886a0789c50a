"""Tries models in worker processes, and replaces a worker that hangs or dies."""

import faulthandler
import gc
import multiprocessing
import signal
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from hunting.generator import family_of, generate
from hunting.judge import judge
from hunting.trial import ask, write_files

Record = dict[str, Any]
UNJUDGED = "unjudged"  # the hunt's own fault


@dataclass(frozen=True)
class Hunt:
    seed: int
    folder: Path
    seconds: float  # of CPU, for glrsim on one model

    def files(self, index: int) -> list[Path]:
        return sorted(self.folder.glob(f"model-{index}-*"))

    def stack_file(self, index: int) -> Path:
        return self.folder / f"model-{index}-stack.txt"


@contextmanager
def _limited(seconds: float, stack_file: Path) -> Iterator[None]:
    """After so much CPU time, writes down the stack and ends the process, even inside compiled code."""
    with stack_file.open("w") as file:
        faulthandler.register(signal.SIGPROF, file, chain=True)
        signal.setitimer(signal.ITIMER_PROF, seconds)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
            faulthandler.unregister(signal.SIGPROF)
    stack_file.unlink()


def _try_model(hunt: Hunt, index: int, pipe: Connection) -> Record:
    began = time.process_time()
    case = generate(hunt.seed, index)
    paths = [hunt.folder / f"model-{index}-{form.label}.yaml" for form in case.forms]
    for form, path in zip(case.forms, paths, strict=True):
        write_files(case, form, path)
    pipe.send({"task": case.task, "kind": case.kind})
    asked = time.process_time()
    with _limited(hunt.seconds, hunt.stack_file(index)):
        answers = [ask(case, form, path) for form, path in zip(case.forms, paths, strict=True)]
    answered = time.process_time()
    return {
        **asdict(judge(case, answers)),
        "leaks": [leak for answer in answers for leak in answer.leaks],
        "glrsim_seconds": round(answered - asked, 2),
        "seconds": round(time.process_time() - began, 2),
    }


def _serve(hunt: Hunt, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(100_000)  # as glrsim's command line does: SymPy and Numba hold a million objects
    with threadpool_limits(1):
        while True:
            try:
                index = pipe.recv()
            except EOFError:
                return
            try:
                pipe.send(_try_model(hunt, index, pipe))
            except Exception:
                pipe.send({"outcome": UNJUDGED, "messages": [traceback.format_exc(limit=-4)]})


class _Worker:
    def __init__(self, hunt: Hunt) -> None:
        context = multiprocessing.get_context("spawn")
        self.hunt, (self.pipe, theirs) = hunt, context.Pipe()
        self.process = context.Process(target=_serve, args=(hunt, theirs))
        self.process.start()
        theirs.close()
        self.record: Record = {}

    def start(self, index: int) -> None:
        self.record = {
            "model": index,
            "family": family_of(self.hunt.seed, index),
            "task": "unknown",
            "kind": "unknown",
        }
        self.pipe.send(index)

    def listen(self) -> None:
        """Adds the worker's news to the record, which is complete once it has an outcome."""
        try:
            self.record |= self.pipe.recv()
        except (EOFError, ConnectionError):
            self.process.join()
            if self.process.exitcode == -signal.SIGPROF:
                seconds, stack = self.hunt.seconds, self.hunt.stack_file(self.record["model"])
                message = f"over {seconds:g} s of CPU; {stack} shows where"
                self.record |= {"outcome": "hung", "messages": [message]}
                self.record |= dict.fromkeys(("seconds", "glrsim_seconds"), seconds)
            else:
                self.record |= {"outcome": "crashed", "messages": [f"exit code {self.process.exitcode}"]}

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def records(hunt: Hunt, indices: Sequence[int], jobs: int) -> Iterator[Record]:
    """One for each model, as it is finished."""
    waiting = list(reversed(indices))
    workers = [_Worker(hunt) for _ in range(min(jobs, len(waiting)))]
    try:
        for worker in workers:
            worker.start(waiting.pop())
        while workers:
            ready = wait([worker.pipe for worker in workers])
            worker = next(each for each in workers if each.pipe in ready)
            worker.listen()
            if "outcome" not in worker.record:
                continue
            yield worker.record
            if not (waiting and worker.process.is_alive()):
                worker.stop()
                workers.remove(worker)
                if not waiting:
                    continue
                workers.append(worker := _Worker(hunt))
            worker.start(waiting.pop())
    finally:
        for worker in workers:
            worker.stop()
