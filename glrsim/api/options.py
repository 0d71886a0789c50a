"""How to run configs. This imports no numerical library, so that the command line starts quickly."""

from dataclasses import dataclass, field
from typing import Literal, TypedDict


class ExecutionFlags(TypedDict, total=False):
    """Each outranks the entry of that name under a config's `execution`."""

    backend: Literal["local", "dask", "slurm"] | None
    jobs: int | None
    scheduler: str | None
    partition: str | None
    time: int | str | None
    memory: str | None
    account: str | None
    array_width: int | None
    detach: bool


@dataclass(frozen=True)
class RunOptions:
    """What every command that runs configs takes."""

    execution: ExecutionFlags = field(default_factory=ExecutionFlags)
    force: bool = False
    quiet: bool = False
