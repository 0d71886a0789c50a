"""Sets glrsim's answers against the oracle's, and against each other."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

from hunting.case import Case, Figure, Figures, Quantity
from hunting.oracle import efforts, truths
from hunting.trial import Answer

OUTCOMES = ("answered", "warned", "refused", "wrong", "crashed", "hung")  # from best to worst
FAULTS = OUTCOMES[3:]
WRONG = 5  # standard errors
DOUBTFUL = 3  # above which the oracle works harder
ROUNDING = 1e-6  # the relative error allowed to an answer that claims to be exact
SEARCH_ERROR = 0.02  # in standard errors: how near its maximum a fit aims to stop
CURVATURE_ERROR = 0.04  # relative, of a standard error from numerical differences
LOGLIK_ERROR = 0.01
OPTIONAL = {"density_derivative"}  # the manual lets an estimator leave it out


@dataclass(frozen=True)
class Verdict:
    outcome: str
    messages: list[str] = field(default_factory=list)
    gaps: list[float] = field(default_factory=list)  # from the oracle, in standard errors
    resolution: float | None = None  # the oracle's error over glrsim's, the median of the rows


def gap(ours: Figure | None, right: Figure) -> float:
    """In combined standard errors, beyond the bias allowed for. A missing figure is infinitely far."""
    if ours is None or not math.isfinite(ours.value + ours.error):
        return math.inf
    error = math.hypot(ours.error, right.error, ROUNDING * max(abs(right.value), ROUNDING))
    return max(abs(ours.value - right.value) - right.slack, 0) / error


def judge(case: Case, answers: Sequence[Answer]) -> Verdict:
    """The worst outcome of the case's forms. An answer with a warning is measured, and is never wrong."""
    confident = [answer for answer in answers if answer.outcome == "answered"]
    right: Figures = {}
    for effort in efforts(case) if any(answer.figures for answer in answers) else ():
        right = truths(case, effort)
        if not any(DOUBTFUL < far < math.inf for each in confident for far in _gaps(each, right).values()):
            break
    if not all(math.isfinite(sum(figure)) for figure in right.values()):
        raise ArithmeticError("the oracle's answer is not finite")
    faults = []
    for form, answer in zip(case.forms, answers, strict=True):
        if answer.outcome == "answered":
            faults += [f"{form.label}: {fault}" for fault in _against_oracle(case, answer, right)]
    for first, second in combinations(confident, 2):
        faults += _against_each_other(case, first, second)
    outcome = max([*(answer.outcome for answer in answers), *["wrong"] * bool(faults)], key=OUTCOMES.index)
    said = [
        f"{form.label}: {message}"
        for form, answer in zip(case.forms, answers, strict=True)
        for message in answer.messages
    ]
    gaps = [round(far, 2) for each in answers if each.figures for far in _gaps(each, right).values()]
    ratios = sorted(
        (right[key].error + right[key].slack / WRONG) / figure.error
        for each in confident
        for key, figure in each.figures.items()
        if key in right and figure.error > 0
    )
    return Verdict(outcome, faults + said, gaps, ratios[len(ratios) // 2] if ratios else None)


def _gaps(answer: Answer, right: Figures) -> dict[Quantity, float]:
    return {
        key: gap(answer.figures.get(key), figure)
        for key, figure in right.items()
        if key in answer.figures or key.name not in OPTIONAL
    }


def _shown(figure: Figure | None) -> str:
    if figure is None:
        return "missing"
    return f"{figure.value:.7g} ± {figure.error:.2g}" + f" (bias under {figure.slack:.2g})" * bool(
        figure.slack
    )


def _against_oracle(case: Case, answer: Answer, right: Figures) -> Iterator[str]:
    for key, far in _gaps(answer, right).items():
        if key.parameter and not case.has_derivative:
            yield f"{key} is {_shown(answer.figures.get(key))}, and there is none"
        elif far > WRONG:
            yield f"{key} is {_shown(answer.figures.get(key))} for {_shown(right[key])}: {far:.1f} errors off"


def _against_each_other(case: Case, first: Answer, second: Answer) -> Iterator[str]:
    for key in sorted(first.figures.keys() & second.figures.keys(), key=str):
        a, b = first.figures[key], second.figures[key]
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
