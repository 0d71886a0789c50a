"""Splits what a process carries from row to row into what the data determine and what stays hidden."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from glrsim.compile.scan import Recurrence
from glrsim.conditioning.regularity import is_seamless, no_gradient
from glrsim.conditioning.roots import solutions
from glrsim.distributions.inputs import Input, inputs_behind, standardised, start_value
from glrsim.distributions.law import Law
from glrsim.errors import Refusal
from glrsim.models.process.definition import Process, Transition
from glrsim.symbolic.nodes import reached_from, replaced, symbol, symbols_in
from glrsim.symbolic.printing import show
from glrsim.symbolic.switches import Switch, switches

_MOST_WRITTEN_OUT = 6  # substeps; each can double the time that a derivation takes


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A step, without the carried values that never reach the output.

    `hidden`, `inputs` and `outputs` mention what is `moving` only through `parts`.
    """

    model: Process
    wrt: tuple[sp.Symbol, ...]
    fixed: Mapping[sp.Symbol, Recurrence]  # the data determine these
    moving: Mapping[sp.Symbol, Recurrence]  # the data and the free parameters determine these
    parts: Mapping[sp.Symbol, sp.Expr]
    hidden: Mapping[sp.Symbol, Recurrence]
    inputs: tuple[Input, ...]
    outputs: tuple[sp.Expr, ...]
    shown: Mapping[str, sp.Expr]  # the user's states after the move, and the subject's draws
    is_solved: bool  # whether an output was solved for an input
    presample: tuple[Input, ...]  # drawn before the first row, and taken as given: see `presample_variable`
    repeats: int  # of the states' move, before the step that all the above describe

    @property
    def row_law(self) -> tuple[tuple[sp.Expr, ...], tuple[Input, ...]]:
        return self.outputs, self.inputs

    def substep(self, carried: Mapping[sp.Symbol, Recurrence]) -> list[sp.Expr]:
        """These values after one of the `repeats`, which move only the user's states."""
        return [own.next if each in self.model.move.moved else each for each, own in carried.items()]

    def parameters_behind(self, expr: sp.Expr) -> list[sp.Symbol]:
        """The free ones that move it."""
        sources = {each: symbols_in(*carried) for each, carried in self.moving.items()}
        sources |= {each: symbols_in(part) for each, part in self.parts.items()}
        found = reached_from(symbols_in(expr), sources)
        return [each for each in self.wrt if each in found]

    def written(self, expr: sp.Expr) -> str:
        return show(replaced(expr, self.parts))


def recorded(component: int, model: Process) -> sp.Symbol:
    """The symbol for a row's own value."""
    return symbol(f"[output {component + 1}]" if model.outputs[1:] else "[output]")


def is_count(each: Input) -> bool:
    return each.law.family.log_mass is not None


def presample_variable(each: Input) -> sp.Symbol:
    """The covariate that stands for an input from before the first row."""
    return each.symbol if is_count(each) else each.standard


def split_dynamics(
    model: Process,
    wrt: Sequence[sp.Symbol],
    complete: Collection[int],
    conditions_on_start: bool = False,
    scanned: frozenset[sp.Symbol] = frozenset(),
    varying: Collection[sp.Symbol] = (),
) -> Dynamics | Refusal:
    """`complete` lists the outputs that are exact in every row but a subject's last.

    The covariates that are `varying` count as `moving`, so each evaluation may give them anew.

    Raises NotApplicableError where a free parameter that is not `scanned` makes a determined value jump.
    """
    dynamics = _split(model, wrt, complete, conditions_on_start, model.substeps - 1, scanned, varying)
    states = model.move.moved.keys()
    behind = sp.Tuple(*(model.move.moved[each] for each in dynamics.hidden if each in states))
    if not dynamics.repeats or not symbols_in(standardised(behind, model.inputs)) & (
        states - dynamics.hidden.keys()
    ):
        return dynamics
    if model.substeps > _MOST_WRITTEN_OUT:
        return Refusal(f"a hidden state follows a known one through more than {_MOST_WRITTEN_OUT} substeps")
    return _split(model, wrt, complete, conditions_on_start, 0, scanned, varying)


def _live_values(
    model: Process, live: Collection[sp.Symbol], step: Transition, complete: Collection[int]
) -> dict[sp.Symbol, Recurrence]:
    """Without those that the data hold as columns. A start that the data give is its own column."""
    carried = {}
    for each, start in model.starts.items():
        if each not in live:
            continue
        if not (model.given_rows and each in model.recalled):
            carried[each] = Recurrence(sp.S.Zero if start is None else start_value(start), step.carried[each])
        elif isinstance(of := model.recalled[each][0], int) and of not in complete:
            carried[each] = Recurrence(each, step.carried[each])
    return carried


def _split(
    model: Process,
    wrt: Sequence[sp.Symbol],
    complete: Collection[int],
    conditions_on_start: bool,
    repeats: int,
    scanned: frozenset[sp.Symbol],
    varying: Collection[sp.Symbol],
) -> Dynamics:
    step = model.last_substep if repeats else model.transition
    laws = {each.symbol: symbols_in(*each.law.arguments) for each in step.inputs}
    sources = laws | {each: symbols_in(value) for each, value in step.carried.items()}
    live = reached_from(symbols_in(*step.outputs), sources)
    carried = _live_values(model, live, step, complete)
    hidden = carried.keys() & model.recalled.keys() if model.given_rows else set()
    drawn = {each.symbol for each in model.start_inputs}
    presample: tuple[Input, ...] = ()
    if conditions_on_start:
        presample = inputs_behind(sp.Tuple(*(own.start for own in carried.values())), model.start_inputs)
        continuous = [each for each in presample if not is_count(each)]
        carried = {x: Recurrence(standardised(own.start, continuous), own.next) for x, own in carried.items()}
    else:
        hidden |= {each for each in carried if symbols_in(carried[each].start) & drawn}
    unseen = step.moved if repeats else {}  # a row shows nothing of the moves before its last
    while True:
        unknown = {*laws, *hidden}
        record = _Record({step.outputs[k]: recorded(k, model) for k in complete}, unknown)
        known = {
            x: own if x in unseen else Recurrence(own.start, record.put_into(own.next))
            for x, own in carried.items()
            if x not in hidden
        }
        if not (more := {each for each in known if symbols_in(known[each].next) & unknown}):
            break
        hidden |= more
    known_sources = {each: symbols_in(*own) for each, own in known.items()}
    moving = {x: own for x, own in known.items() if reached_from([x], known_sources) & {*wrt, *varying}}
    parts = _Parts(unknown, [*moving, *varying], wrt)
    shown = {each.name: record.put_into(value) for each, value in step.moved.items()}
    shown |= {each.name: each.symbol for each in model.per_subject}
    dynamics = Dynamics(
        model,
        tuple(wrt),
        {each: own for each, own in known.items() if each not in moving},
        moving,
        parts.meanings,
        {x: Recurrence(own.start, parts.named(own.next)) for x, own in carried.items() if x in hidden},
        tuple(
            Input(each.name, Law(each.law.family, tuple(map(parts.named, each.law.arguments))))
            for each in step.inputs
            if each.symbol in live
        ),
        tuple(map(parts.named, step.outputs)),
        {name: value for name, value in shown.items() if symbols_in(value) & sources.keys() <= live},
        any(own.next != carried[x].next and x not in model.previous for x, own in known.items()),
        presample,
        repeats,
    )
    first_laws = [x for each in model.start_inputs for x in each.law.arguments if not symbols_in(x) & drawn]
    refuse_jumps(
        [*parts.meanings.values(), *(x for own in moving.values() for x in own), *first_laws],
        dynamics,
        scanned,
    )
    return dynamics


class _Record:
    """What a row's own values reveal of its inputs."""

    def __init__(self, whole: dict[sp.Expr, sp.Symbol], unknown: set[sp.Symbol]) -> None:
        self.whole, self.unknown = whole, unknown
        self.equal: list[tuple[sp.Expr, sp.Expr]] = []
        for output, value in self.whole.items():
            self.equal += list(_undone(self._solved(output), value, unknown))

    def put_into(self, expr: sp.Expr) -> sp.Expr:
        return self._solved(replaced(expr, self.whole)) if symbols_in(expr) & self.unknown else expr

    def _solved(self, expr: sp.Expr) -> sp.Expr:
        for random, value in self.equal:
            if symbols_in(expr) & self.unknown:
                # Only `subs` finds some of the terms of a sum, or of the factors of a product.
                is_loose = random.is_Add or random.is_Mul
                expr = expr.subs(random, value) if is_loose else replaced(expr, {random: value})
        return expr


def _undone(output: sp.Expr, value: sp.Expr, unknown: set[sp.Symbol]) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Ever smaller random parts of the output, each with what it equals."""
    if not (own := symbols_in(output) & unknown):
        return
    yield output, value
    if output.is_Add or output.is_Mul:
        known, rest = output.as_independent(*own, as_Add=output.is_Add)
        if rest != output:
            yield from _undone(rest, value - known if output.is_Add else value / known, unknown)
            return
    if len(own) == 1 and not output.is_Symbol:
        (x,) = own
        if not switches(output, own) and len(roots := solutions(output, x, value) or []) == 1:
            yield x, roots[0]


class _Parts:
    """Names the largest parts of a step that the recursion computes, so that the rest is a plain row law."""

    def __init__(
        self, unknown: set[sp.Symbol], moving: Iterable[sp.Symbol], wrt: Sequence[sp.Symbol]
    ) -> None:
        self.unknown, self.moving, self.wrt = unknown, set(moving), wrt
        self.meanings: dict[sp.Symbol, sp.Expr] = {}
        self.done: dict[sp.Expr, sp.Expr] = {}

    def named(self, expr: sp.Expr) -> sp.Expr:
        if expr not in self.done:
            self.done[expr] = self._named(expr)
        return self.done[expr]

    def _named(self, expr: sp.Expr) -> sp.Expr:
        used = symbols_in(expr)
        if not used & self.moving and not any(node.jumps for node in switches(expr, self.wrt)):
            return expr
        if not used & self.unknown:
            self.meanings[name := symbol(f"[part {len(self.meanings) + 1}]")] = expr
            return name
        is_flat = expr.is_Add or expr.is_Mul
        args = expr.as_independent(*self.unknown, as_Add=expr.is_Add) if is_flat else expr.args
        if is_flat and args[1].func is expr.func:
            args = (args[0], *args[1].args)
        return expr.func(*map(self.named, args))


def refuse_jumps(
    exprs: Iterable[sp.Expr], dynamics: Dynamics, scanned: frozenset[sp.Symbol] = frozenset()
) -> None:
    """Raises NotApplicableError if a free parameter that is not `scanned` can make a known value jump."""
    for expr in exprs:
        for node in switches(expr, [*dynamics.wrt, *dynamics.moving, *dynamics.parts]):
            if not node.jumps or set(dynamics.parameters_behind(node.surface)) <= scanned:
                continue
            if not (isinstance(node, Switch) and is_seamless(expr, node.surface)):
                cause = (
                    f"the likelihood jumps with {dynamics.written(node)} (write a mere kink with min or max)"
                )
                raise no_gradient(dynamics.parameters_behind(node.surface), cause)


def standard_starts(dynamics: Dynamics) -> list[sp.Expr]:
    """Of the hidden values, in the standard variables of the model's `start_inputs`."""
    return [standardised(each.start, dynamics.model.start_inputs) for each in dynamics.hidden.values()]
