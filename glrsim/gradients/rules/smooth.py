"""IPA and LR: the two ends of the rule, where no jump moves (Dorsman and Mandjes 2017, VII.2 and VII.3)."""

from collections.abc import Sequence

import sympy as sp

from glrsim.conditioning.rule import all_native, all_standard, native_counts
from glrsim.distributions.inputs import Input, user_name
from glrsim.errors import NotApplicableError
from glrsim.gradients.rules.derivation import Derivation, derive
from glrsim.gradients.rules.frame import frame_of
from glrsim.gradients.rules.step_rule import StepRule
from glrsim.models.process.path import StagedPath, Track
from glrsim.symbolic.nodes import symbol


def _in_density(each: Input, inputs: Sequence[Input]) -> bool:
    """A count's probabilities hold on its support, wherever that ends."""
    return native_counts(each, inputs) or all_native(each, inputs)


def derive_ipa(path: StagedPath, wrt: sp.Symbol) -> Derivation:
    """D = ∂h/∂θ, with every input written through its standard variable."""
    for stage in path.stages:
        for each in stage.inputs:
            if any(shape.has(wrt) for shape in each.law.shape):
                what = "the shape" if each.law.is_continuous else "a parameter of the discrete law"
                raise NotApplicableError(
                    f"'{wrt}' is {what} of '{user_name(each)}', whose draws have no derivative in it"
                )
    return derive(path, all_standard, StepRule(wrt))


def derive_lr(path: StagedPath, wrt: sp.Symbol) -> Derivation:
    """D = h ∂log f/∂θ. Along a path, each reward takes the score of its own and the earlier steps."""
    for stage in path.stages:
        for each in stage.inputs:
            if any(edge.has(wrt) for edge in each.law.support):
                raise NotApplicableError(f"'{wrt}' moves the support of '{user_name(each)}'")
        if sp.Tuple(stage.reward, *stage.moves).has(wrt) and not path.is_lifted:  # a score holds it
            raise NotApplicableError(
                f"'{wrt}' is a structural parameter: it appears outside the inputs' distributions"
            )
    return derive(path, _in_density, StepRule(wrt))


def reweighted_track(path: StagedPath, wrt: sp.Symbol, value: float) -> Track:
    """The mean, its derivative and a control at another value θ', from a sample drawn at θ.

    With L = f(X; θ') / f(X; θ) they are hL, hLS(θ') and LS(θ') (Dorsman and Mandjes 2017, VII.3).
    Valid wherever `derive_lr` is.
    """
    log_ratio, score = (symbol(f"{name}[{wrt}={value!r}]") for name in ("log L", "score"))
    there = {wrt: sp.Rational(repr(value))}
    rows, updates = [], []
    for stage in path.stages:
        frame = frame_of(stage, path.carried, _in_density)
        density = sp.Add(*(each.log_density for each in frame.variables if each.log_density.has(wrt)))
        new = (log_ratio + density.xreplace(there) - density, score + density.diff(wrt).xreplace(there))
        ratio = stage.weight * sp.exp(new[0], evaluate=False)
        added = (frame.reward * ratio, frame.reward * ratio * new[1], ratio * new[1])
        rows.append(tuple(map(frame.to_standard, added)))
        updates.append(tuple(map(frame.to_standard, new)) if path.carried else (sp.S.Zero,) * 2)
    return Track(tuple(rows), (log_ratio, score), tuple(updates[:-1]))
