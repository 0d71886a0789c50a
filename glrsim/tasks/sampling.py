"""The work units of the tasks that average over samples."""

import math
import time
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from glrsim.config.limits import require_listable
from glrsim.config.sampling import DEFAULT_MAX_SAMPLES, DEFAULT_SAMPLES, SamplingSettings
from glrsim.errors import RunError, listing
from glrsim.sampling.averaging import SCRAMBLES, Design, Integrand, average, average_to_target, sobol_design
from glrsim.streams import Stream
from glrsim.tasks.base import Outcome, Unit
from glrsim.tasks.sampling_tables import Quantity, moment_columns, name_of

PART_SAMPLES = 1 << 22


def whole_design(settings: SamplingSettings) -> Design:
    samples = settings.samples or DEFAULT_SAMPLES
    return sobol_design(samples, settings.scrambles) if settings.sampler == "sobol" else Design(samples)


def part_count(settings: SamplingSettings, part_samples: int = PART_SAMPLES) -> int:
    """A run with a target is one part, as its size is not known in advance."""
    if settings.target_error:
        return 1
    design = whole_design(settings)
    parts = math.ceil(design.samples / part_samples)
    return min(parts, design.scrambles) if design.scrambles else parts


def part_design(settings: SamplingSettings, part: int, part_samples: int = PART_SAMPLES) -> Design:
    design, parts = whole_design(settings), part_count(settings, part_samples)
    share, left = divmod(design.scrambles or design.points, parts)
    share += part < left
    return Design(design.points, share) if design.scrambles else Design(share)


def sampling_units(
    entries: Mapping[str, SamplingSettings], replications: int, part_samples: int = PART_SAMPLES
) -> list[Unit]:
    """Lower `part_samples` where a sample is costly, and give `run_part` the same number."""
    require_listable(replications * sum(part_count(each, part_samples) for each in entries.values()))
    return [
        Unit(label, replication, part)
        for label, settings in entries.items()
        for replication in range(1, replications + 1)
        for part in range(part_count(settings, part_samples))
    ]


def describe_work(settings: SamplingSettings) -> str:
    if settings.target_error:
        return f"{settings.sampler} samples until every standard error is at most {settings.target_error:g}"
    design = whole_design(settings)
    if design.scrambles:
        return f"{design.scrambles:,} scrambles of {design.points:,} Sobol points"
    return f"{design.points:,} random samples"


def run_part(
    integrand: Integrand,
    quantities: Sequence[Quantity],
    settings: SamplingSettings,
    part: int,
    stream: Stream,
    part_samples: int = PART_SAMPLES,
) -> Outcome:
    """The table "moments". Raises RunError if a value is not finite."""
    if settings.sampler == "sobol":
        import scipy.stats  # noqa: F401  (so that the import is not timed)
    began, warnings = time.thread_time(), []
    if settings.target_error:
        scrambles = (settings.scrambles or SCRAMBLES) * (settings.sampler == "sobol")
        most = settings.max_samples or DEFAULT_MAX_SAMPLES
        result = average_to_target(integrand, settings.target_error, most, scrambles, stream)
        if (worst := result.std_error.max()) > settings.target_error:
            warnings.append(
                f"after {result.samples.count:,} samples the standard error is {worst:.3g}, above the "
                f"target of {settings.target_error:g}. Raise 'max_samples' or the target."
            )
    else:
        result = average(integrand, part_design(settings, part, part_samples), stream)
    seconds = time.thread_time() - began
    if (bad := ~np.isfinite(result.estimate + result.samples.m2)).any():
        names = listing((name_of(each.row()) for each in compress(quantities, bad)), most=3)
        raise RunError(
            f"some samples of {names} are not finite. Look for a log or root of a negative number, a "
            "division by zero or an overflow in the model."
        )
    return Outcome({"moments": moment_columns(result, quantities, seconds)}, warnings)
