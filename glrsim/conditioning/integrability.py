"""Checks by quadrature that an integration by parts is valid."""

import numpy as np

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.conditioning.weights import Weights
from glrsim.distributions.inputs import shape_values
from glrsim.errors import NotApplicableError
from glrsim.models.process.observation import Observation, spread_of
from glrsim.streams import Stream
from glrsim.symbolic.switches import switches

_CHECK_SCORES = np.linspace(-7.5, 7.5, 601) + 0.0071  # off-centre, so that an odd pole cannot cancel


_CHECK_SAMPLES = 48


_CHECK_TOLERANCE = 2e-3
_STEP_TOLERANCE = 0.015  # for a weight with a step, such as Laplace's, which the rule resolves to about 1%


def check_weights(weights: Weights, observation: Observation, values: Floats, context: Floats) -> None:
    """Check condition A.3 of Peng et al. (2020) at these parameter values, by quadrature along each pivot."""
    inputs = observation.inputs
    shapes = shape_values(inputs, observation.parameters, values)
    scores = Stream(0).generator().standard_normal((len(inputs), _CHECK_SAMPLES, 1))
    mass = np.exp(-(_CHECK_SCORES**2) / 2)
    for step in weights.integrations:
        samples = [
            each.law.standard.at_score(_CHECK_SCORES if each == step.pivot else own, *shape)
            for each, own, shape in zip(inputs, scores, shapes, strict=True)
        ]
        evaluate = vectorised(
            [step.slope, step.transport, step.edges],
            observation.parameters,
            observation.context,
            observation.standards,
        )
        full = np.zeros((1, _CHECK_SAMPLES, len(mass)))
        slope, transport, edges = (
            full + x for x in evaluate(values, spread_of(context)[:, :, None, None], samples)
        )
        name = step.pivot.name
        if not ((slope > 0).all((1, 2)) | (slope < 0).all((1, 2))).all():
            raise NotApplicableError(
                f"the output's slope in '{name}' reaches zero, where the weight is not integrable"
            )
        has_step = any(node.jumps for node in switches(step.transport, [step.pivot.standard]))
        tolerance = _STEP_TOLERANCE if has_step else _CHECK_TOLERANCE
        with np.errstate(all="ignore"):
            size = np.abs(transport) @ mass / mass.sum() + np.abs(edges[..., 0])
            balanced = np.abs(transport @ mass / mass.sum() + edges[..., 0]) <= tolerance * size
        if not (balanced & np.isfinite(size)).all():
            raise NotApplicableError(
                f"the weight is not integrable, or the density of '{name}' does not die out fast "
                "enough at its edge"
            )
