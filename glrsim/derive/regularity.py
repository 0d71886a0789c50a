"""When the likelihood of an output has a gradient."""

from collections.abc import Sequence

import sympy as sp

from glrsim.derive.compounds import why_no_gradient
from glrsim.derive.crossings import moves_with
from glrsim.derive.mixtures import OutputLaw, output_law
from glrsim.errors import NotApplicableError, at_key
from glrsim.model.printing import show
from glrsim.model.process import Observation
from glrsim.model.state_space import StateSpace
from glrsim.model.switches import switches


def refuse_without_smooth_likelihood(
    observation: Observation,
    wrt: Sequence[sp.Symbol],
    space: StateSpace | None = None,
    are_points: bool = True,
) -> None:
    """With `space`, the output is observed given a hidden state. Intervals need no density."""
    with at_key("model", "output"):
        if space and not observation.inputs:
            raise NotApplicableError(
                "the output has no input that the state's move does not also use, so given the state it "
                "has no "
                "density. Add a noise term, or write the model with 'previous' instead of 'state'."
            )
        law = output_law(observation) if are_points else OutputLaw((), (), ())
        atoms = [*law.atoms, *law.lattices]
        if space and law.schemes and law.lattices:
            raise NotApplicableError(
                "with a hidden state the output must be a count or have a density, and this one is both. "
                "Give "
                "the data's step as 'rounded'."
            )
        for atom in atoms:
            if space and any(
                moves_with(atom, each) for each in (*wrt, *set(observation.context) - set(space.given))
            ):
                raise NotApplicableError(
                    f"the output equals {show(atom)} with positive probability, a value that no particle "
                    "can be "
                    "expected to hit. Add a noise term."
                )
    whole = sp.Tuple(
        *observation.standard_outputs,
        *observation.standard_events,
        *(space.move.values + space.start.values if space else ()),
    )
    random = whole.free_symbols - space.known if space else set(observation.standards)
    for parameter in wrt:
        if not space and (cause := why_no_gradient(observation, parameter)):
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
