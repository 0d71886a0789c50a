"""Parameters that set a whole number, such as a binomial's trials, and so have no derivative."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.distributions.inputs import standardised, user_name
from glrsim.errors import NotApplicableError, RunError
from glrsim.gradients.paths.pilot import beginning, pilot_rows
from glrsim.gradients.paths.steps import Pass
from glrsim.models.process.path import StagedPath, Track
from glrsim.symbolic.nodes import symbol
from glrsim.symbolic.switches import Floor, Magnitude, Step

_NUDGE = 1e-6 * np.pi  # of the parameter's size; no round multiple of it is whole
_ROUNDING = sp.Float(1e-9)


def moves_whole_argument(path: StagedPath, values: Floats, name: str) -> str | None:
    """A clause, if a small change of the parameter makes such an argument fractional."""
    path = beginning(path)
    found = {
        (f"'{argument}' of '{user_name(each)}'", stage): standardised(value, stage.inputs)
        for stage in path.stages
        for each in stage.inputs
        for argument, value in each.law.named_arguments.items()
        if argument in each.law.family.whole and not value.is_number
    }
    if not found:
        return None
    nudge = _NUDGE * np.where(values == 0, 1, values) * [each == symbol(name) for each in path.parameters]
    for (what, own), value in found.items():
        is_fractional = Step(Magnitude(value - Floor(value + sp.S.Half)) - _ROUNDING)
        track = Track(tuple((own.while_alive(is_fractional) * int(stage == own),) for stage in path.stages))
        try:
            before, after = pilot_rows(path, [Pass(each, (track,)) for each in (values, values + nudge)])
        except RunError:  # the model is undefined there, which the estimators report
            return None
        if (after > before).any():
            return f"it moves {what}, which must be a whole number"
    return None


def no_whole_derivative(cause: str, name: str) -> NotApplicableError:
    return NotApplicableError(
        f"there is no derivative in '{name}': {cause}. Leave it out of 'wrt', and compare its values with "
        f"'sweep: {{model.parameters.{name}: [...]}}'.",
        ("wrt",),
    )


def require_fractional(path: StagedPath, values: Floats, names: Sequence[str]) -> None:
    for name in names:
        if cause := moves_whole_argument(path, values, name):
            raise no_whole_derivative(cause, name)
