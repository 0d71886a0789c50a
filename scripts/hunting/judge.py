"""Sets glrsim's answers against the oracle's, and against each other."""

import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from hunting.case import Case, Figure, Figures, Quantity
from hunting.fits import LARGEST_RELATIVE_ERROR
from hunting.likelihoods import ExactFit
from hunting.oracle import efforts, truths
from hunting.trial import Answer

OUTCOMES = ("answered", "incomplete", "refused", "wrong", "crashed", "hung")  # from best to worst
FAULTS = OUTCOMES[3:]
WRONG = 5  # standard errors
DOUBTFUL = 3  # above which the oracle works harder
# A pole within a difference's step biases it by several times what the difference shows of its bias.
HIDDEN_BIAS = 10
NARROWINGS = 6  # of the last step, each to a quarter
ROUNDING = 1e-6  # the relative error allowed to an answer that claims to be exact
UNSTATED_ERROR = 0.01  # relative, of a sampled figure that has no standard error
SEARCH_ERROR = 0.02  # in standard errors: how near its maximum a fit aims to stop
CURVATURE_ERROR = 0.04  # relative, of a standard error from numerical differences
LOGLIK_ERROR = 0.01
OPTIONAL = {"density_derivative"}  # the manual lets an estimator leave it out

Pairs = dict[Quantity, tuple[Figure, Figure]]  # glrsim's figure, and the oracle's
MISSING = Figure(math.nan, math.nan)


@dataclass(frozen=True)
class Verdict:
    outcome: str
    messages: list[str] = field(default_factory=list)
    gaps: list[float] = field(default_factory=list)  # from the oracle, in standard errors
    resolution: float | None = None  # the oracle's error over glrsim's, the median of the rows
    warned: bool = False


def gap(ours: Figure, right: Figure) -> float:
    """In combined standard errors, beyond the bias allowed for. A missing figure is infinitely far."""
    if not _is_whole(ours):
        return math.inf
    error = math.hypot(ours.error, right.error, ROUNDING * max(abs(right.value), ROUNDING))
    return max(abs(ours.value - right.value) - right.slack, 0) / error


def _is_whole(figure: Figure) -> bool:
    return math.isfinite(figure.value + figure.error)


def judge(case: Case, answers: Sequence[Answer]) -> Verdict:
    """The worst outcome of the case's forms. A warning excuses an empty figure, and never a wrong one."""
    given = [each for each in zip(case.forms, answers, strict=True) if each[1].outcome == "answered"]
    answered = [answer for _, answer in given]
    compared = _compared(case, answered) if answered else []
    outcomes, faults = [answer.outcome for answer in answers], []
    share = LARGEST_RELATIVE_ERROR if case.task == "fit" else UNSTATED_ERROR
    for (form, answer), pairs in zip(given, compared, strict=True):
        for key, (ours, right) in pairs.items():
            exists = case.has_derivative or not key.parameter
            outcomes.append(
                outcome := _outcome(ours, right if exists else None, bool(answer.messages), share)
            )
            if outcome == "wrong":
                truth = f"for {_shown(right)}" if exists else "and there is none"
                faults.append(f"{form.label}: {key} is {_shown(ours)}, {truth}")
    for first, second in combinations(answered, 2):
        faults += _against_each_other(case, first, second)
    said = [
        f"{form.label}: {message}"
        for form, answer in zip(case.forms, answers, strict=True)
        for message in answer.messages
    ]
    noisy = [each for pairs in compared for each in pairs.values() if each[0].error > 0]
    ratios = [(right.error + right.slack / WRONG) / ours.error for ours, right in noisy]
    return Verdict(
        max([*outcomes, *["wrong"] * bool(faults)], key=OUTCOMES.index),
        faults + said,
        [round(gap(ours, right), 2) for ours, right in noisy],
        statistics.median(ratios) if ratios else None,
        any(answer.messages for answer in answered),
    )


def _outcome(ours: Figure, right: Figure | None, warned: bool, share: float) -> str:
    """`share` is the relative error that is granted to a figure without one."""
    if right is None:
        return "answered" if math.isnan(ours.value) else "wrong"
    if not warned or (math.isfinite(ours.error) and not math.isnan(ours.value)):
        return "answered" if gap(ours, right) <= WRONG else "wrong"
    if math.isnan(ours.value):
        return "incomplete"
    if gap(ours._replace(error=0), right) <= WRONG:  # such as a derivative that is exactly 0
        return "answered"
    is_near = gap(ours._replace(error=share * abs(right.value)), right) <= WRONG
    return "incomplete" if is_near else "wrong"


def _is_doubtful(ours: Figure, right: Figure) -> bool:
    """Far enough off to need a better oracle, which could then find it wrong."""
    furthest = abs(ours.value - right.value) + right.slack + DOUBTFUL * right.error
    return DOUBTFUL < gap(ours, right) < math.inf and furthest > WRONG * ours.error


def _compared(case: Case, answers: Sequence[Answer]) -> list[Pairs]:
    """The oracle works harder on a doubt, and then narrows its step wherever that may be to blame."""
    if isinstance(case, ExactFit):
        return [_against_likelihood(case, answer) for answer in answers]
    right: Figures = {}

    def doubts() -> Iterator[tuple[Quantity, Figure]]:
        for answer in answers:
            for key, (ours, truth) in _paired(case, answer, right).items():
                if (case.has_derivative or not key.parameter) and _is_doubtful(ours, truth):
                    yield key, ours

    for effort in efforts(case):
        right = truths(case, effort)
        if not any(doubts()):
            break
    for _ in range(NARROWINGS):
        biased = [
            k
            for k, ours in doubts()
            # Beside a pole a wide step gives no idea of the size, and its own slack shows as much.
            if min(abs(ours.value - right[k].value), HIDDEN_BIAS * abs(right[k].value))
            < HIDDEN_BIAS * right[k].slack
        ]
        if case.task == "fit" or not biased:
            break
        found = truths(case, effort := effort._replace(step=effort.step / 4))
        right |= {key: found[key] for key in biased}
    if not all(math.isfinite(sum(figure)) for figure in right.values()):
        raise ArithmeticError("the oracle's answer is not finite")
    return [_paired(case, answer, right) for answer in answers]


def _paired(case: Case, answer: Answer, right: Figures) -> Pairs:
    pairs = {}
    for key, truth in right.items():
        ours = answer.figures.get(key, MISSING)
        if math.isnan(ours.error):  # as at an edge, where an interval is all that there is
            ours = ours._replace(error=answer.widths.get(key, math.nan))
        if key.parameter in case.irregular:
            pairs[key] = ours._replace(error=0.0), truth
        elif key in answer.figures or key.name not in OPTIONAL:
            pairs[key] = ours, truth
    return pairs


def _against_likelihood(case: ExactFit, answer: Answer) -> Pairs:
    """By the height that the estimate reaches, so twins, flat tops and skewed estimates do not matter."""
    fitted = {key: answer.figures.get(Quantity("fitted", key), MISSING) for key in case.wrt}
    estimate = {key: figure.value for key, figure in fitted.items()}
    if absent := [key for key, value in estimate.items() if math.isnan(value)]:
        return {Quantity("fitted", key): (MISSING, Figure(case.model.parameters[key], 0)) for key in absent}
    surface, slack = case.surface(), WRONG * LOGLIK_ERROR
    height = surface(estimate)
    top, place = max(case.maximum(surface), (height, estimate), key=lambda each: each[0])
    # Simulation may move the estimate by WRONG of its own errors, and a parabola falls by half that squared.
    shares = [answer.simulation_errors[Quantity("fitted", key)] / (fitted[key].error or 1) for key in fitted]
    fall = float(np.nansum(np.square(shares))) * WRONG**2 / 2
    where = ", ".join(f"{key} {estimate[key]:.4g} (best {place[key]:.4g})" for key in case.wrt)
    pairs = {Quantity(f"the log-likelihood at {where}"): (Figure(height, 0), Figure(top, 0, slack + fall))}
    if height < top - slack - fall:
        return pairs
    stated = answer.figures.get(Quantity("loglik"), MISSING)
    pairs[Quantity("loglik")] = Figure(stated.value, np.nan_to_num(stated.error)), Figure(height, 0, slack)
    for key, error in case.standard_errors(surface, estimate).items():
        pairs[Quantity("the error", key)] = (
            Figure(fitted[key].error, 0),
            Figure(error, CURVATURE_ERROR * error),
        )
    return pairs


def _shown(figure: Figure) -> str:
    if math.isnan(figure.value):
        return "missing"
    bias = f" (give or take {figure.slack:.2g})" * bool(figure.slack)
    return f"{figure.value:.7g}" + f" ± {figure.error:.2g}" * bool(figure.error) + bias


def _against_each_other(case: Case, first: Answer, second: Answer) -> Iterator[str]:
    for key in sorted(first.figures.keys() & second.figures.keys(), key=str):
        a, b = first.figures[key], second.figures[key]
        if not (_is_whole(a) and _is_whole(b)):
            continue
        pairs = {str(key): (a, b)}
        if key.name == "fitted":  # the data are the same, so only the simulation may differ
            noise = math.hypot(first.simulation_errors[key], second.simulation_errors[key])
            pairs = {
                str(key): (Figure(a.value, noise), Figure(b.value, SEARCH_ERROR * b.error)),
                f"the error of {key.parameter}": (
                    Figure(a.error, noise),
                    Figure(b.error, CURVATURE_ERROR * b.error),
                ),
            }
        elif key.name == "loglik":
            is_comparable = all(form.unit == 1 for form in case.forms)
            pairs = {str(key): (a, b._replace(slack=WRONG * LOGLIK_ERROR))} if is_comparable else {}
        for what, (one, other) in pairs.items():
            if gap(one, other) > WRONG:
                yield f"{what} is {_shown(one)} in one form and {_shown(other)} in the other"
