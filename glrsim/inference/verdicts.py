"""Whether a search ended at a maximum, which standard errors hold there, and how to say so."""

from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.errors import listing
from glrsim.inference.edges import Edge, is_spike, saturated
from glrsim.inference.information import heights_around, is_parabola
from glrsim.inference.likelihood import Objective
from glrsim.inference.policy import Optimum, StepPolicy
from glrsim.numerics.box import Box

UNSETTLED = "the search did not settle on a maximum. Try another start, or add bounds."
USE_PROFILE = " Use 'intervals: profile'."
FAR_FROM_QUADRATIC = "the log-likelihood is far from quadratic"
_QUADRATIC_DROP = (0.25, 1)  # one standard error to each side, where a parabola has 0.5
_NEAR_LIMIT = 2  # standard errors, so that the usual interval would cross it
_HIGHER = 0.01  # in log-likelihood
_VISIBLE_NOISE = 0.01  # the same
_CERTAIN = 1e-3  # a row's improbability
_UNBOUNDED = (
    "the likelihood is unbounded{how}, so there is no maximum, and the values shown are only where the "
    "search stopped. The model can match some rows exactly, as when the data are constant, a spread "
    "shrinks onto one value, or a density's pole meets one. Check the data, or bound that spread or shape."
)


@dataclass(frozen=True)
class Verdict:
    is_maximum: bool
    has_error: Bools
    warnings: list[str]
    is_unexplained: bool = False  # the search fell short, and no warning says why
    has_profile: bool = False  # there is a highest point, if only on a limit or at infinity


def judge(policy: StepPolicy, optimum: Optimum, shape: Objective) -> Verdict:
    """`shape` is the log-likelihood near the optimum."""
    box, curvature, edges, theta = policy.bounds, optimum.curvature, policy.edges, optimum.centre
    names, nothing = np.array(box.names), np.zeros(len(theta), bool)
    if unbounded := [edge for edge in edges if edge.is_unbounded]:
        how = f" as {names[unbounded[0].index]} goes to {_spelled(unbounded[0].limit)}"
        return Verdict(False, nothing, [_UNBOUNDED.format(how=how)])
    if is_spike(theta, optimum.estimates):
        return Verdict(False, nothing, [_UNBOUNDED.format(how="")])
    if (
        curvature.fault == "cliff"
        and (running := saturated(shape, policy.box, theta, optimum.estimates)).any()
    ):
        text = (
            f"the likelihood still rises with the size of {listing(names[running])} where some rows' "
            "probabilities round to 1, so no maximum was found. If a covariate separates the outcomes, "
            "there is none: remove it, or bound its coefficient."
        )
        return Verdict(False, nothing, [text])
    if any(np.isinf(edge.limit) for edge in edges) and np.abs(optimum.estimates.log_density).max() < _CERTAIN:
        text = (
            f"every row's probability goes to 1 with the size of {names[edges[0].index]}, so there is no "
            "maximum. If a covariate separates the outcomes, remove it, or bound its coefficient."
        )
        return Verdict(False, nothing, [text])
    at_edge = box.jumps.copy()
    for edge in edges:
        at_edge |= edge.companions | (np.arange(len(theta)) == edge.index)
    errors, unidentified = np.where(at_edge, np.nan, curvature.errors), curvature.unidentified & ~at_edge
    why = "Other values fit the data equally well, so there is no standard error. Fix or remove a parameter."
    warnings = _edge_warnings(edges, box)
    warnings += parameter_warnings(box, curvature.on_bound & ~at_edge, unidentified, errors, why)
    is_runaway = any(np.isinf(edge.limit) for edge in edges)
    is_top, doubts = optimum.settled, list[str]()
    if np.isfinite(errors).any() or (curvature.fault and not at_edge.all()):
        has_no_higher, doubts = _shape_warnings(policy, optimum, shape, errors)
        is_top &= has_no_higher
    is_unexplained = not is_top and not at_edge.all() and curvature.fault != "not a maximum"
    is_maximum = is_top and not is_runaway and not unidentified.any()
    has_profile = (is_top or bool(at_edge.all())) and not (unidentified.any() or curvature.fault)
    return Verdict(is_maximum, np.isfinite(errors) & is_top, warnings + doubts, is_unexplained, has_profile)


def _shape_warnings(
    policy: StepPolicy, optimum: Optimum, shape: Objective, errors: Floats
) -> tuple[bool, list[str]]:
    """With whether the points around are all lower."""
    curvature, box, theta = optimum.curvature, policy.box, optimum.centre
    if curvature.fault == "cliff":
        return True, [
            "the likelihood drops to zero right beside the estimate, as when the edge of a support meets "
            "the data. The usual standard errors do not apply there, and none is given."
        ]
    if curvature.fault:
        return False, [
            "the log-likelihood does not curve down in every direction here, so the estimate is not "
            "identified or not at a maximum, and has no standard error. Try another start or other bounds."
        ]
    drops = np.full((1, 2), 0.5)
    if not (
        policy.likelihood.is_smooth
        and not policy.likelihood.is_bumpy
        and is_parabola(shape, box, theta, optimum.estimates, curvature)
    ):
        drops = optimum.estimates.loglik - heights_around(shape, box, theta, curvature.directions)
    if not policy.likelihood.is_bumpy and np.any(drops < -_HIGHER - 3 * optimum.estimates.loglik_error):
        return False, []
    warnings = [
        "the log-likelihood has a kink at the estimate, or too few digits to show its curvature, so the "
        "standard errors come from the spread of the rows' scores."
    ] * curvature.at_kink
    gaps = np.abs(box.limits - theta)
    near = [
        f"{box.names[index]} is within two standard errors of its limit {box.limits[side, index]:g}"
        for side, index in np.argwhere(gaps < _NEAR_LIMIT * errors)
    ]
    mean = drops.mean(1)
    if near or np.any((mean <= _QUADRATIC_DROP[0]) | (mean >= _QUADRATIC_DROP[1])):
        where = f", as {listing(near)}" if near else " within one standard error of the estimate"
        warnings.append(
            f"{FAR_FROM_QUADRATIC}{where}. The standard errors are rough guides only.{USE_PROFILE}"
        )
    return True, warnings


def _spelled(limit: float) -> str:
    return f"{limit:g}" if np.isfinite(limit) else "minus " * (limit < 0) + "infinity"


def _edge_warnings(edges: list[Edge], box: Box) -> list[str]:
    names, warnings, named = np.array(box.names), [], set[int]()
    for edge in (edge for edge in edges if edge.index not in named):
        name, limit = names[edge.index], _spelled(edge.limit)
        hedge = ", as far as simulation can tell" * (edge.noise > _VISIBLE_NOISE)
        if edge.is_support:
            warnings.append(
                f"the likelihood drops to zero right beside the estimate of {name}, where the edge of the "
                f"support meets the data. So {name} has no standard error, and is known far better than any "
                "parameter that has one."
            )
            continue
        if np.isfinite(edge.limit):
            warnings.append(
                f"the estimate of {name} sits on its bound {limit}{hedge}. That is the model's own limit, so "
                f"{name} has no standard error, and those of other parameters take it as known.{USE_PROFILE}"
            )
            continue
        named.update(np.flatnonzero(edge.companions).tolist())
        company = f", and takes {listing(names[edge.companions])} along" * bool(edge.companions.any())
        warnings.append(
            f"{name} runs to {limit}{company}: the likelihood only levels off{hedge}, so there is no "
            "clear maximum, and the value shown is only where the search stopped. Any standard errors are "
            f"those of the limiting model. Fit that model, or fix or bound {name}."
        )
    return warnings


def parameter_warnings(
    box: Box, on_bound: Bools, unidentified: Bools, errors: Floats, why_unidentified: str
) -> list[str]:
    names = np.array(box.names)
    warnings = [
        f"the estimate of {name} sits on its bound, so it has no standard error, and those of other "
        "parameters take it as known. Widen the bounds unless they are the model's own."
        for name in names[on_bound]
    ]
    if unidentified.any():
        warnings.append(f"not identified: {listing(names[unidentified])}. {why_unidentified}")
    if (weak := names[2 * errors > box.high - box.low]).size:
        warnings.append(
            f"barely identified: {listing(weak)}. The standard error is over half the bounds' width."
        )
    return warnings
