"""Checks that a position which varies, as in mu[regime], stays inside its vector."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import Input, draw_each, standardised, start_value
from glrsim.errors import InputError
from glrsim.models.process.definition import Position, Process
from glrsim.symbolic.indexing import Index

_PATHS = 256
# The trial is as long as the run, within about a tenth of a second. With many rows it is cut to the fewest.
_FEWEST_MOVES, _MOST_MOVES, _MOST_VALUES = 30, 2_000, 1 << 19


def check_positions(
    model: Process,
    steps: int | None,
    until: sp.Expr = sp.S.Zero,
    data: Dataset | None = None,
    is_observed: bool = False,
) -> None:
    """On trial paths of so many steps (None: no end), which take every row's covariates and `previous`."""
    if not model.positions:
        return
    step, generator = model.last_substep, np.random.default_rng(0)
    size = max(_PATHS, len(data)) if data else _PATHS
    rows = np.arange(size) % (len(data) if data else 1)
    covariates = data.covariate_table(model.covariates)[:, rows] if data else np.empty((0, size))

    def evaluator(exprs: Iterable[sp.Expr], inputs: Sequence[Input]) -> Callable[[Floats], Floats]:
        groups = ([each.standard for each in inputs], model.covariates, step.carried)
        function = vectorised(standardised(sp.Tuple(*exprs), inputs), model.parameter_symbols, *groups)

        def evaluate(carried: Floats) -> Floats:
            drawn = draw_each(inputs, model.parameter_symbols, model.values, generator, size)
            found = function(model.values, drawn, covariates, carried)
            return np.array([np.broadcast_to(x, size) for x in found], dtype=float).reshape(-1, size)

        return evaluate

    firsts = (sp.S.One if each is None else start_value(each) for each in model.starts.values())
    carried = evaluator(firsts, model.start_inputs)(np.ones((len(step.carried), size)))
    move = evaluator((model.move.moved.get(x, x) for x in step.carried), model.move.inputs)
    last = evaluator([*step.carried.values(), *_in_last_substep(model, until)], step.inputs)
    affordable = int(np.clip(_MOST_VALUES // size, _FEWEST_MOVES, _MOST_MOVES))
    moves = min(model.substeps, affordable)
    is_running = np.ones(size, dtype=bool)
    for _ in range(min(steps or affordable, affordable // moves) if model.is_recursive else 1):
        if data and is_observed:
            carried[: len(step.outputs)] = data.values[:, rows]
        for _ in range(moves - 1):
            carried = move(carried)
        carried, reached, (stops,) = np.split(last(carried), [len(carried), -1])
        for each, seen in zip(model.positions, reached, strict=True):
            require_inside(each.vector, each.length, seen[is_running & np.isfinite(seen)])
        is_running &= stops == 0


def _in_last_substep(model: Process, until: sp.Expr) -> list[sp.Expr]:
    """Each position, and then `until`, from what the last substep starts with and draws."""
    step = model.last_substep
    values = [x.value if _is_in_move(x, model) else step.at_end(x.value) for x in model.positions]
    # One with a name that the model leaves unused cannot be tried.
    known = {*step.carried, *model.covariates, *model.parameter_symbols, *(x.symbol for x in step.inputs)}
    return [x if x.free_symbols <= known else sp.S.One for x in (*values, step.at_end(until))]


def _is_in_move(position: Position, model: Process) -> bool:
    laws = (x for each in model.move_inputs for x in each.law.arguments)
    return sp.Tuple(*(state.next for state in model.states), *laws).has(
        Index(position.length, position.value)
    )


def may_have_left(positions: Iterable[Position]) -> str:
    """Advice for a run that met an undefined value."""
    ranges = " or ".join(dict.fromkeys(f"{each.vector} (1 to {each.length})" for each in positions))
    return (
        f"Most likely a position left {ranges}: keep it there with min, max or round. If not, look for a log "
        "or root of a negative number."
    )


def require_inside(vector: str, length: int, seen: Floats) -> None:
    if len(outside := seen[~np.isin(seen, np.arange(1, length + 1))]):
        remedy = (
            "Add 1 to a count that starts at 0" if 0 in outside else "Keep it there with min, max or round"
        )
        raise InputError(
            f"a position in {vector} reaches {outside[0]:g}, but must be a whole number from 1 to "
            f"{length}. {remedy}."
        )
