"""When the likelihood of an output has a gradient."""

from collections.abc import Sequence

import sympy as sp

from glrsim.derive.compounds import why_no_gradient
from glrsim.derive.schemes import candidate_schemes
from glrsim.errors import NotApplicableError, at_key
from glrsim.model.printing import show
from glrsim.model.process import Observation
from glrsim.model.state_space import StateSpace
from glrsim.model.switches import switches


def refuse_without_smooth_likelihood(
    observation: Observation, wrt: Sequence[sp.Symbol], space: StateSpace | None = None
) -> None:
    """With `space`, the output is observed given a hidden state."""
    with at_key("model", "output"):
        if not observation.inputs:
            raise NotApplicableError(
                "the output has no input that the state's move does not also use, so given the state it "
                "has no "
                "density. Add a noise term, or write the model with 'previous' instead of 'state'."
                if space
                else "the output uses no input, so it has no density. Add a noise term."
            )
        atoms = [piece.output for piece in candidate_schemes(observation)[0].pieces if piece.pivot is None]
        for atom in atoms:
            if space and atom.has(*wrt, *set(observation.context) - set(space.given)):
                raise NotApplicableError(
                    f"the output equals {show(atom)} with positive probability, a value that no particle "
                    "can be "
                    "expected to hit. Add a noise term."
                )
    whole = sp.Tuple(
        *observation.standard_outputs, *(space.move.values + space.start.values if space else ())
    )
    random = whole.free_symbols - space.known if space else set(observation.standards)
    for parameter in wrt:
        if not space and (cause := why_no_gradient(observation, parameter)):
            raise _no_gradient(parameter, cause)
        for node in switches(whole, [parameter]):
            if node.jumps and not node.surface.free_symbols & random:  # which averaging would smooth
                cause = f"the likelihood jumps as it moves {show(node)} (write a mere kink with min or max)"
                raise _no_gradient(parameter, cause)
        for atom in atoms:
            if atom.has(parameter):
                raise _no_gradient(parameter, f"the output equals {show(atom)} with positive probability")


def _no_gradient(parameter: sp.Symbol, cause: str) -> NotApplicableError:
    return NotApplicableError(
        f"no gradient can find '{parameter}': {cause}. Hold it fixed and compare log-likelihoods with "
        f"'sweep: {{model.parameters.{parameter}: [...]}}'.",
        ("fit", parameter.name),
    )
