"""When the likelihood of an output has a gradient."""

from collections.abc import Sequence

import sympy as sp

from glrsim.conditioning.compounds import why_no_gradient
from glrsim.conditioning.crossings import moves_with
from glrsim.conditioning.mixtures import OutputLaw, output_law
from glrsim.errors import NotApplicableError, at_key, listing
from glrsim.models.process.observation import Observation
from glrsim.symbolic.arithmetic import loosened
from glrsim.symbolic.printing import show
from glrsim.symbolic.switches import switches, take_side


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
            raise no_gradient([parameter], cause)
        for node in switches(whole, [parameter]):
            if node.jumps and not node.surface.free_symbols & random:  # which averaging would smooth
                cause = f"the likelihood jumps as it moves {show(node)} (write a mere kink with min or max)"
                raise no_gradient([parameter], cause)
        for each in observation.inputs:
            if any(each.law.named_arguments[name].has(parameter) for name in each.law.family.whole):
                raise no_gradient([parameter], f"it sets a whole number in the law of '{each.name}'")
        for atom in atoms:
            if moves_with(atom, parameter):
                raise no_gradient([parameter], f"the output equals {show(atom)} with positive probability")


def is_seamless(expr: sp.Expr, surface: sp.Expr) -> bool:
    """Whether both sides meet on the surface, as those of (x < 0) * x^2 do."""
    gap = loosened(take_side(expr, surface, True) - take_side(expr, surface, False))
    surface = loosened(surface)
    for x in sorted(surface.free_symbols, key=str):
        if not switches(surface, [x]) and (slope := surface.diff(x)) != 0 and not slope.has(x):
            root = sp.cancel(-surface.xreplace({x: sp.S.Zero}) / slope)
            if (on_surface := gap.xreplace({x: root})) == 0 or sp.expand(on_surface) == 0:
                return True
    return False


def no_gradient(parameters: Sequence[sp.Symbol], cause: str) -> NotApplicableError:
    names = listing(f"'{each}'" for each in parameters)
    return NotApplicableError(
        f"no gradient can find {names}: {cause}. Hold {'them' if parameters[1:] else 'it'} fixed and compare "
        f"log-likelihoods with 'sweep: {{model.parameters.{parameters[0]}: [...]}}'.",
        ("fit", parameters[0].name),
    )
