"""What a sensitivity run does, in words and formulas."""

import sympy as sp

from glrsim.estimator.paths.pilot import Trial
from glrsim.model.path import OUTPUT
from glrsim.model.printing import show
from glrsim.tasks.sampling import describe_work
from glrsim.tasks.sensitivity_methods import Decision, Method
from glrsim.tasks.sensitivity_subject import Subject

_AGGREGATES = {"final": "at the last of", "mean": "averaged over", "total": "summed over"}


def describe_measure(subject: Subject, latex: bool) -> str:
    what = show(subject.measure.xreplace({OUTPUT: sp.Symbol("output")}), latex)
    steps = f", {_AGGREGATES[subject.aggregate]} {subject.horizon:,} steps" * (subject.horizon > 1)
    return f"The mean of {what}{steps}, and its derivative in {', '.join(subject.wrt)}."


def reasons(method: Method) -> list[str]:
    """Why `auto` chose as it did; once for each parameter and choice."""
    found: dict[tuple[str, str], str] = {}
    for each in method.decisions:
        name = _name(each.trial) if each.trial else "fd"
        where = "" if each.at is None else f" at {each.at:g}"
        found.setdefault((each.parameter, name), f"{name} for {each.parameter}{where}: {_why(each)}")
    return list(found.values())


def _name(trial: Trial) -> str:
    pivots = trial.derivation.pivots
    options = [f"pivot {', '.join(pivots)}"] * bool(pivots) + ["with a baseline"] * bool(trial.baseline)
    return f"{trial.method} ({', '.join(options)})" if options else trial.method


def _why(decision: Decision) -> str:
    choice = decision.choice
    if not choice.trials:
        return "no unbiased estimator applies; `glrsim explain` says why."
    best, *others = choice.trials
    if not others:
        return "it is the only unbiased estimator that applies."
    names = ", ".join(each.method for each in others)
    if best.rank[0]:
        return f"it applies, and a pilot run saw too little to rank it against {names}."
    return f"in a pilot run, none of {names} had less variance for its work."


def explain_method(label: str, method: Method, latex: bool) -> list[str]:
    lines = [f"Estimator {label}: {describe_work(method.settings)}"]
    if method.settings.name == "auto":
        lines += [f"  {reason}" for reason in reasons(method)]
    if method.settings.name == "lr" and any(each.at is not None for each in method.quantities):
        lines.append("  One sample at the model's own values is reweighted to each value under 'at'.")
    for name in method.subject.wrt:
        decision = next(each for each in method.decisions if each.parameter == name)
        lines += _explain_decision(decision, method, latex)
    return lines


def _explain_decision(decision: Decision, method: Method, latex: bool) -> list[str]:
    trial, heading = decision.trial, f"  Derivative in {decision.parameter}"
    if trial is None:
        own = method.differences
        source = "" if own.step else ", from a pilot run"
        lines = [
            f"{heading}: {own.scheme} differences, {own.numbers} numbers, step {decision.step:.3g}{source}"
        ]
    else:
        track = trial.track
        lines = [f"{heading}: {_name(trial)}", f"    adds {show(track.rows[-1][0], latex)}"]
        if track.memory:
            updates = zip(track.memory, track.updates[-1], strict=True)
            lines += [f"    carries {name} <- {show(update, latex)}" for name, update in updates]
    for each in decision.choice.trials:
        lines.append(
            f"    {_name(each)}: variance {each.moments.variance[0]:.3g} per sample in the pilot run"
        )
    return lines + [f"    not {name}: {why}" for name, why in decision.choice.refusals.items()]
