"""A model whose hidden values never move, as independent rows given those values."""

from dataclasses import dataclass, replace

import sympy as sp

from glrsim.distributions.inputs import Input, inputs_behind, standardised, start_value, user_name
from glrsim.errors import Refusal, listing
from glrsim.models.process.definition import Process
from glrsim.symbolic.lags import written_name
from glrsim.symbolic.nodes import nodes_of, replaced, symbol, symbols_in
from glrsim.symbolic.switches import Floor, Switch

_MOST_EFFECTS = 12  # the search for a subject's mode takes the square of this in evaluations


@dataclass(frozen=True)
class RandomEffects:
    """`rows` has as covariates the effects' standard variables, and the keys of `recalled` and `firsts`."""

    model: Process
    rows: Process
    inputs: tuple[Input, ...]
    values: dict[str, sp.Expr]  # of what never moves
    recalled: dict[sp.Symbol, sp.Symbol]  # a covariate for each value from an earlier row
    firsts: dict[sp.Symbol, sp.Symbol]  # and for each value in the subject's first explained row
    required: tuple[sp.Expr, ...]  # the arguments of the effects' laws that must be positive

    @property
    def standards(self) -> tuple[sp.Symbol, ...]:
        return tuple(each.standard for each in self.inputs)


def random_effects(model: Process, wrt: tuple[sp.Symbol, ...]) -> RandomEffects | Refusal:
    step, starts, parameters = model.last_substep, model.starts, set(model.parameter_symbols)
    own = inputs_behind(sp.Tuple(*step.outputs), step.inputs)
    used = symbols_in(*step.outputs, *(x for each in own for x in each.law.arguments))
    recalled = {each: symbol(f"[recalled {each}]") for each in model.recalled}
    lasting = [each for each in starts if each in used and each not in recalled]
    if moving := [each for each in lasting if step.carried[each] != each or starts[each] is None]:
        return Refusal(f"{listing(map(written_name, moving))} can change from row to row")
    for each, (_, back) in model.recalled.items():
        if back > model.given_rows and not symbols_in(start_value(starts[each])) <= parameters - set(wrt):
            return Refusal("the output's 'initial' is not a fixed number")
    drawn = inputs_behind(sp.Tuple(*(start_value(starts[each]) for each in lasting)), model.start_inputs)
    if not 0 < len(drawn) <= _MOST_EFFECTS:
        return Refusal(f"it takes from 1 to {_MOST_EFFECTS} values that are drawn for each subject")
    for each in drawn:
        if not each.law.is_continuous or not symbols_in(*each.law.shape) <= parameters:
            return Refusal(f"'{user_name(each)}' is not continuous")
    standards = tuple(each.standard for each in drawn)
    values = {each: standardised(start_value(starts[each]), drawn) for each in lasting}
    required = [
        x for each in drawn for x in each.law.positive.values() if not x.has(*(y.symbol for y in drawn))
    ]
    known = sorted(symbols_in(*values.values(), *required) - parameters - set(standards), key=str)
    if not set(known) <= {*model.covariates, *recalled}:
        return Refusal("a start depends on a value that is unknown")
    first = {each: symbol(f"[first {each}]") for each in known}
    values = {each: replaced(value, first) for each, value in values.items()}
    outputs = [replaced(output, values | recalled) for output in step.outputs]
    rows = replace(
        model,
        inputs=tuple(each.substituted(values | recalled) for each in own),
        output=sp.Tuple(*outputs) if outputs[1:] else outputs[0],
        covariates=(*model.covariates, *recalled.values(), *first.values(), *standards),
        states=(),
        initial=None,
        per_subject=(),
        substeps=1,
    )
    if _switches(rows, standards):
        return Refusal("a row's law jumps as an effect changes")
    return RandomEffects(
        model,
        rows,
        drawn,
        {each.name: value for each, value in values.items()},
        {new: old for old, new in recalled.items()},
        {new: recalled.get(old, old) for old, new in first.items()},
        tuple(replaced(each, first) for each in required),
    )


def _switches(rows: Process, effects: tuple[sp.Symbol, ...]) -> bool:
    """Quadrature needs rows that do not jump in the effects, and whose form the effects do not decide."""
    noises = [each.symbol for each in rows.inputs]
    whole = sp.Tuple(rows.output, *(x for each in rows.inputs for x in each.law.arguments))
    own = [
        x for x in nodes_of(whole, Switch | Floor) if x.surface.has(*effects) and not x.surface.has(*noises)
    ]
    factors = (x for node in nodes_of(rows.output, sp.Mul) if node.has(*noises) for x in node.args)
    return any(node.jumps for node in own) or any(x.has(*own) and not x.has(*noises) for x in factors)
