"""A model with values that are drawn once for each subject, and what is left of it given those."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from glrsim.distributions.inputs import Input, inputs_behind, standardised, start_value, user_name
from glrsim.errors import Refusal, listing
from glrsim.likelihood.rows.copies import given_hidden, recalled_names
from glrsim.models.process.definition import Process
from glrsim.symbolic.lags import written_name
from glrsim.symbolic.nodes import replaced, symbol, symbols_in

_MOST_EFFECTS = 12  # the search for a subject's mode takes the square of this in evaluations


@dataclass(frozen=True)
class RandomEffects:
    """`rows` has as covariates the effects' standard variables, and the keys of `firsts`."""

    model: Process
    rows: Process  # independent ones, unless it has states
    inputs: tuple[Input, ...]
    values: dict[str, sp.Expr]  # of what never moves
    firsts: dict[sp.Symbol, sp.Symbol]  # a covariate for each value in the subject's first explained row
    required: tuple[sp.Expr, ...]  # the arguments of the effects' laws that must be positive

    @property
    def standards(self) -> tuple[sp.Symbol, ...]:
        return tuple(each.standard for each in self.inputs)


def random_effects(model: Process) -> RandomEffects | Refusal:
    step, starts, parameters = model.last_substep, model.starts, set(model.parameter_symbols)
    own = inputs_behind(sp.Tuple(*step.outputs), step.inputs)
    used, recalled = (
        symbols_in(*step.outputs, *(x for each in own for x in each.law.arguments)),
        recalled_names(model),
    )
    lasting = [each for each in starts if each in used and each not in recalled]
    moving = [each for each in lasting if step.carried[each] != each or starts[each] is None]
    if moving and not model.per_subject:
        return Refusal(f"{listing(map(written_name, moving))} can change from row to row")
    lasting_starts = sp.Tuple(*(start_value(starts[each]) for each in lasting if not moving))
    drawn = model.per_subject if moving else inputs_behind(lasting_starts, model.start_inputs)
    if not 0 < len(drawn) <= _MOST_EFFECTS:
        return Refusal(f"it takes from 1 to {_MOST_EFFECTS} values that are drawn for each subject")
    for each in drawn:
        if not each.law.is_continuous or not symbols_in(*each.law.shape) <= parameters:
            return Refusal(f"'{user_name(each)}' is not continuous")

    standards, required = tuple(each.standard for each in drawn), required_of(drawn)
    values = (
        model.effect_values if moving else {x: standardised(start_value(starts[x]), drawn) for x in lasting}
    )
    known = sorted(symbols_in(*values.values(), *required) - parameters - set(standards), key=str)
    if not set(known) <= {*model.covariates, *recalled}:
        return Refusal("a start depends on a value that is unknown")
    first = {each: symbol(f"[first {each}]") for each in known}
    values = {each: replaced(value, first) for each, value in values.items()}
    outputs, inputs = [replaced(x, values) for x in step.outputs], [each.substituted(values) for each in own]
    return RandomEffects(
        model,
        model.given_effects
        if moving
        else given_hidden(model, outputs, inputs, [*first.values(), *standards]),
        drawn,
        {each.name: value for each, value in values.items()},
        {new: recalled.get(old, old) for old, new in first.items()},
        tuple(replaced(each, first) for each in required),
    )


def required_of(effects: Sequence[Input]) -> list[sp.Expr]:
    """The arguments that must be positive, but for those that another effect sets."""
    symbols = [each.symbol for each in effects]
    return [x for each in effects for x in each.law.positive.values() if not x.has(*symbols)]
