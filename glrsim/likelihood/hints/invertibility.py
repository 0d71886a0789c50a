"""Finds the invertible twin of a moving average, which has the same likelihood.

With normal shocks, a factor 1 − λB of the impulse response can be exchanged for |λ| (1 − B / λ̄) without
changing any autocovariance (Brockwell and Davis 1991, Section 3.5). Only where every |λ| ≤ 1 are the
shocks the errors of the forecasts.
"""

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.distributions.inputs import standardised
from glrsim.inference.likelihood import Parameters
from glrsim.models.process.definition import Process
from glrsim.symbolic.nodes import symbols_in

_ON_CIRCLE = 1e-6
_MOST_HIDDEN = 30


def invertible_twin(model: Process, parameters: Parameters, theta: Floats) -> Floats | None:
    """None unless the model is linear in one shock and what it carries, and is not invertible at `theta`."""
    if len(model.inputs) != 1 or model.outputs[1:] or not 0 < len(model.hidden_states) <= _MOST_HIDDEN:
        return None
    step = model.last_substep
    hidden = [each for each in step.carried if each in model.hidden_states]
    moves = standardised(sp.Tuple(*step.outputs, *(step.carried[each] for each in hidden)), step.inputs)
    slopes = [move.diff(each) for move in moves for each in (step.inputs[0].standard, *hidden)]
    if not symbols_in(*slopes) <= set(parameters.symbols):
        return None
    evaluate = vectorised(slopes, parameters.symbols)

    def system(theta: Floats) -> tuple[float, Floats, Floats, Floats]:
        """output = d shock + c hidden, and next hidden = b shock + A hidden, as (d, c, b, A)."""
        table = np.reshape(evaluate(parameters.at(theta)), (len(moves), -1))
        return table[0, 0], table[0, 1:], table[1:, 0], table[1:, 1:]

    def response(theta: Floats) -> Floats:
        d, c, b, a = system(theta)
        return np.array([d, *(c @ np.linalg.matrix_power(a, k) @ b for k in range(2 * len(b)))])

    d, c, b, a = system(theta)
    if not np.isfinite(inverse := a - np.outer(b, c) / d).all():
        return None
    if not (outside := [x for x in np.linalg.eigvals(inverse) if abs(x) > 1 + _ON_CIRCLE]):
        return None
    from scipy import optimize, signal  # slow to import

    wanted = response(theta)
    for root in outside:
        wanted = signal.lfilter(abs(root) * np.array([1, -1 / np.conj(root)]), [1, -root], wanted)
    found = optimize.least_squares(
        lambda theta: (response(theta) - wanted.real) / abs(d), theta, x_scale="jac", method="dogbox"
    )
    return found.x
