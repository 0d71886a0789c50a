"""The `execution` key: where a run's units are computed. No result depends on it."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, StrictBool

from glrsim.errors import InputError
from glrsim.settings import Count, Settings, validate

_SLURM_OPTIONS = ("partition", "time", "memory", "account", "array_width", "detach")
NOT_IN_CONFIGS = {
    # A Dask client unpickles what the scheduler sends, and a config never runs code.
    "scheduler": "a config cannot name a scheduler. Use --scheduler ADDRESS.",
    "detach": "a config cannot hold this. Use --detach.",
}


def _minutes(value: object) -> int:
    """Slurm's forms: M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(value))
    if match:
        days, fields = match[1], [int(field) for field in match[2].split(":")]
        scales = (3600, 60, 1) if days or len(fields) == 3 else (60, 1)
        seconds = 86400 * int(days or 0) + sum(n * scale for n, scale in zip(fields, scales, strict=False))
        if seconds:
            return -(-seconds // 60)
    raise ValueError(f"expected minutes, or a limit such as 4:00:00 or 2-00:00:00, not {value!r}")


def _memory(value: object) -> str:
    if match := re.fullmatch(r"([1-9][0-9]*) ?([KMGT])B?", str(value).upper()):
        return match[1] + match[2]
    raise ValueError(f"expected a whole number and a unit, such as 500M or 4G, not {value!r}")


def _slurm_name(value: object) -> str:
    """These are written into a batch script, so nothing else may pass."""
    if isinstance(value, str | int) and re.fullmatch(r"\w[\w.,@+-]*", str(value), re.ASCII):
        return str(value)
    raise ValueError(f"expected a name of letters, digits and _ . , @ + -, not {value!r}")


class Execution(Settings):
    backend: Literal["local", "dask", "slurm"] = "local"
    jobs: Count | None = None
    scheduler: str | None = None
    partition: Annotated[str, BeforeValidator(_slurm_name)] | None = None
    time: Annotated[int, BeforeValidator(_minutes)] | None = None
    memory: Annotated[str, BeforeValidator(_memory)] | None = None
    account: Annotated[str, BeforeValidator(_slurm_name)] | None = None
    array_width: Count | None = None
    detach: StrictBool = False


def configured_execution(given: object) -> Execution:
    """What a config's `execution` holds."""
    for key, reason in NOT_IN_CONFIGS.items():
        if isinstance(given, Mapping) and key in given:
            raise InputError(reason, (key,))
    return validate(Execution, given)


def with_flags(configured: Execution, flags: Mapping[str, Any]) -> Execution:
    """Flags outrank the config. A config's Slurm options may lie unused, but a flag may not."""
    given = {name: value for name, value in flags.items() if value is not None and value is not False}
    execution = validate(Execution, configured.model_dump() | given)
    for name in given:
        needed = "slurm" if name in _SLURM_OPTIONS else "dask" if name == "scheduler" else execution.backend
        if execution.backend != needed:
            raise InputError(f"--{name.replace('_', '-')} needs --backend {needed}. Add that, or remove it.")
    return execution
