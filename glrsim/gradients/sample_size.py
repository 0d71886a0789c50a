"""How many samples an estimator's options ask for, and the error that they will leave."""

import math
from typing import TypeVar

from glrsim.gradients.options import DEFAULT_MAX_SAMPLES, DEFAULT_SAMPLES, SamplingSettings
from glrsim.numerics.averaging import SCRAMBLES, Design, sobol_design
from glrsim.numerics.differences import ErrorModel

FEWEST_PATHS = 128  # averages over a window are skewed, and fewer give intervals that cover too little

_DEFAULT_STEPS = 1 << 26  # a few seconds
_DEFAULT_MOST_STEPS = 10**10  # at which the search for a target gives up
_PART_STEPS = 1 << 25

Sampling = TypeVar("Sampling", bound=SamplingSettings)


def default_paths(settings: Sampling, steps_per_path: float, measured_steps: int = 1) -> Sampling:
    """The settings, with `samples` and `max_samples` as numbers of paths, and defaults to suit their length.

    For a steady state the user counts measured steps, of which each path has `measured_steps`.
    """
    key, most, steps = "samples", DEFAULT_SAMPLES, _DEFAULT_STEPS
    if settings.target_error:
        key, most, steps = "max_samples", DEFAULT_MAX_SAMPLES, _DEFAULT_MOST_STEPS
    given = getattr(settings, key)
    if given and measured_steps == 1:
        return settings
    paths = math.ceil(given / measured_steps) if given else min(rounded_up(steps / steps_per_path), most)
    return settings.model_copy(update={key: max(paths, FEWEST_PATHS)})


def paths_per_part(steps_per_path: float) -> int:
    return max(int(_PART_STEPS / steps_per_path), FEWEST_PATHS // 4)


def rounded_up(count: float) -> int:
    """To two significant digits."""
    unit = 10 ** max(len(str(math.ceil(count))) - 2, 0)
    return math.ceil(count / unit) * unit


def whole_design(settings: SamplingSettings) -> Design:
    """Of one replication, unless a target decides its size."""
    samples = settings.samples or DEFAULT_SAMPLES
    return sobol_design(samples, settings.scrambles) if settings.sampler == "sobol" else Design(samples)


# Beyond the usual square root, the powers of a net's size by which Sobol points lower the error.
_SOBOL_GAIN_ROUGH, _SOBOL_GAIN_SMOOTH = 0.25, 0.6


def error_model(settings: SamplingSettings) -> ErrorModel:
    """The standard error to expect. For Sobol points it is on the low side, which keeps the bias below it."""
    samples = whole_design(settings).samples

    def error(variance: float, is_rough: bool) -> float:
        power = (_SOBOL_GAIN_ROUGH if is_rough else _SOBOL_GAIN_SMOOTH) * (settings.sampler == "sobol")
        return settings.target_error or math.sqrt(variance / samples) * min(SCRAMBLES / samples, 1.0) ** power

    return error
