"""When the likelihood of an output has a gradient."""

from collections.abc import Sequence

import sympy as sp

from glrsim.derive.compounds import why_no_gradient
from glrsim.derive.crossings import moves_with
from glrsim.derive.mixtures import OutputLaw, output_law
from glrsim.errors import NotApplicableError, at_key
from glrsim.model.printing import show
from glrsim.model.process import Observation
from glrsim.model.switches import switches


def refuse_without_smooth_likelihood(
    observation: Observation, wrt: Sequence[sp.Symbol], are_points: bool = True
) -> None:
    """Intervals need no density."""
    with at_key("model", "output"):
        law = output_law(observation) if are_points else OutputLaw((), (), ())
    atoms, random = [*law.atoms, *law.lattices], set(observation.standards)
    whole = sp.Tuple(*observation.standard_outputs, *observation.standard_events)
    for parameter in wrt:
        if cause := why_no_gradient(observation, parameter):
            raise _no_gradient(parameter, cause)
        for node in switches(whole, [parameter]):
            if node.jumps and not node.surface.free_symbols & random:  # which averaging would smooth
                cause = f"the likelihood jumps as it moves {show(node)} (write a mere kink with min or max)"
                raise _no_gradient(parameter, cause)
        for each in observation.inputs:
            if any(each.law.named_arguments[name].has(parameter) for name in each.law.family.whole):
                raise _no_gradient(parameter, f"it sets a whole number in the law of '{each.name}'")
        for atom in atoms:
            if moves_with(atom, parameter):
                raise _no_gradient(parameter, f"the output equals {show(atom)} with positive probability")


def _no_gradient(parameter: sp.Symbol, cause: str) -> NotApplicableError:
    return NotApplicableError(
        f"no gradient can find '{parameter}': {cause}. Hold it fixed and compare log-likelihoods with "
        f"'sweep: {{model.parameters.{parameter}: [...]}}'.",
        ("fit", parameter.name),
    )
