"""A recorded value that equals an atom up to its last digit is that atom.

It is replaced before any likelihood sees it. The atom and the density's bound beside it then agree on the
row, and a state that follows the output, such as a stock that has sold out, gets the atom too.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import partial
from itertools import islice

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.scan import Recurrence
from glrsim.conditioning.branches import MAX_BRANCHES, Branch, continuous_standards, split, where
from glrsim.conditioning.tails import ENDLESS
from glrsim.data.dataset import ATOM_ROUNDING, Dataset, Observed
from glrsim.distributions.inputs import Input, standardised
from glrsim.errors import InputError, Refusal
from glrsim.likelihood.series.dynamics import Dynamics, recorded, split_dynamics
from glrsim.likelihood.series.known import KnownSeries
from glrsim.models.process.definition import Process
from glrsim.symbolic.nodes import nodes_of, replaced, symbol, symbols_in
from glrsim.symbolic.switches import Magnitude, Select, Switch

_READ = 500  # values whose digits are counted
# The most by which a value may miss its atom, as shares of the values' spread.
_MOST_ROUNDING = 0.1  # by its own rounding; a coarser digit says nothing of an atom
_MOST_SHOWN_DRIFT = 1e-2  # by that of the values behind the atom, where rows past the atom show it
_MOST_DRIFT = 1e-4  # and where none does; about so many of the other rows then pass for the atom
_PASSES = 100  # each can mend a state, and so show the drift of later rows


def on_atoms(model: Process, data: Dataset) -> Dataset:
    """The same data, if no value needs to be moved."""
    step = model.last_substep
    if not any(_atoms(each, step.inputs, ()) for each in step.outputs):
        return data
    complete = [k for k, own in enumerate(data.values) if not np.isnan(own[data.pairs[0]]).any()]
    try:
        dynamics = split_dynamics(model, (), complete)
    except InputError:  # left to the method that is chosen
        return data
    if isinstance(dynamics, Refusal):
        return data
    for k, output in enumerate(dynamics.outputs):
        atoms = _atoms(output, dynamics.inputs, dynamics.hidden)
        if atoms and len(data.in_order(model.given_rows)):
            data = _moved(dynamics, k, atoms, data, k in complete)
    return data


def _atoms(output: sp.Expr, inputs: Sequence[Input], hidden: Iterable[sp.Symbol]) -> list[sp.Expr]:
    """The branches that nothing random moves. Each is ENDLESS in the rows whose data rule it out."""
    random = {*(each.standard for each in inputs), *hidden}

    def solve(branch: Branch) -> list[Branch] | Switch:
        nodes = (each for each in nodes_of(branch.expr, Switch) if symbols_in(each) & random)
        return next(nodes, [branch])

    return [
        where([each for each in own.guards if not symbols_in(each.surface) & random], own.expr, ENDLESS)
        for own in islice(
            split(Branch(standardised(output, inputs)), solve, continuous_standards(inputs)), MAX_BRANCHES
        )
        if not symbols_in(own.expr) & random and not own.expr.is_infinite
    ]


def _moved(dynamics: Dynamics, k: int, atoms: list[sp.Expr], data: Dataset, is_complete: bool) -> Dataset:
    """With the values of one output on its atoms."""
    model, used = dynamics.model, symbols_in(*atoms)
    if not used & {*dynamics.fixed, *model.recalled}:
        dynamics, is_complete = replace(dynamics, fixed={}), False  # which spares a kernel
    series = KnownSeries(dynamics, data, model.values)
    values = data.values[k, series.rows]
    places = stacked(series(model.values).evaluate(atoms), len(values))
    if not (is_off := ~np.isnan(values) & (values != places).all(0)).any():
        return data
    digits = _Digits(values, is_off)
    is_computed = [bool(symbols_in(each) - set(model.parameter_symbols)) for each in atoms]
    drift = -1.0
    for _ in range(_PASSES):
        if drift >= (shown := digits.drift(values - places[is_computed])):
            break
        drift = shown
        room = np.maximum(digits.rounding, drift * np.array(is_computed)[:, None])
        if is_complete:
            places = _in_turn(series, k, atoms, room)
    moved = values
    for place, own in zip(places, room, strict=True):
        moved = np.where(np.abs(values - place) <= own, place, moved)
    if not (changed := ~np.isnan(values) & (moved != values)).any():
        return data
    low, high = (each.copy() for each in data.observed)
    low[k, series.rows[changed]] = high[k, series.rows[changed]] = moved[changed]
    return replace(data, observed=Observed(low, low if data.observed.low is data.observed.high else high))


class _Digits:
    """How finely a column is written, in fixed or in floating point."""

    def __init__(self, values: Floats, is_off: np.ndarray) -> None:
        exact = values[~np.isnan(values)]
        some = np.unique(np.concatenate([x[:: len(x) // _READ + 1] for x in (exact, values[is_off])]))
        written = [Decimal(repr(each)).normalize().as_tuple() for each in some.tolist()]
        last, length = min(0, *(int(x.exponent) for x in written)), max(len(x.digits) for x in written)
        with np.errstate(divide="ignore"):
            units = 10 ** np.fmax(last, np.minimum(np.floor(np.log10(np.abs(values))) + 1 - length, 0))
        self.spread = float(np.median(np.abs(some - np.median(some))))
        self.rounding = np.minimum(units / 2, _MOST_ROUNDING * self.spread) + ATOM_ROUNDING * np.abs(values)
        # The errors of n rounded values add up to √(n / 12) units, and this is 3.5 times that.
        self.reach = (1 + np.sqrt(len(values))) * units.max()
        self.slack = ATOM_ROUNDING * np.abs(exact).max()

    def drift(self, misses: Floats) -> float:
        """How far the rounding of other values has moved the atoms, from each one's (atoms, rows) misses.

        A row that is just past an atom, where no row before it is far past, cannot come from the density.
        """
        most = min(self.reach, _MOST_SHOWN_DRIFT * self.spread)
        sides = np.concatenate([misses, -misses])
        is_past = np.logical_or.accumulate((sides > most) & (sides < float(ENDLESS) / 2), axis=1)
        shown = np.max(sides, where=~is_past & (sides <= most), initial=0)
        return float(max(shown, min(self.reach, _MOST_DRIFT * self.spread)) + self.slack)


def _in_turn(series: KnownSeries, k: int, atoms: list[sp.Expr], room: Floats) -> Floats:
    """(atoms, rows), by a recursion in which each row hands on its atom, if it is within `room` of one."""
    dynamics, data, model = series.dynamics, series.data, series.dynamics.model
    columns = {symbol(f"[room {j}]"): each for j, each in enumerate(room)}
    value = moved = recorded(k, model)
    for atom, name in zip(atoms, columns, strict=True):
        moved = Select(Magnitude(value - atom) - name, moved, atom)
    carried = dict(dynamics.fixed)
    for each, (of, back) in model.recalled.items():
        if of == k and each not in carried and each in series.columns:  # which would hold what was recorded
            columns[first := symbol(f"[first {each}]")] = series.columns[each]
            carried[each] = Recurrence(first, value if back == 1 else model.last_substep.carried[each])
    put = partial(replaced, change={value: moved})
    dynamics = replace(
        dynamics,
        model=replace(model, covariates=(*model.covariates, *columns)),
        fixed={each: Recurrence(own.start, put(own.next)) for each, own in carried.items()},
    )
    data = replace(data, covariates={**data.covariates, **_by_data_row(columns, series)})
    return stacked(KnownSeries(dynamics, data, model.values)(model.values).evaluate(atoms), len(series.rows))


def _by_data_row(columns: Mapping[sp.Symbol, Floats], series: KnownSeries) -> dict[str, Floats]:
    table = np.zeros((len(columns), len(series.data)))
    table[:, series.rows] = list(columns.values())
    return {each.name: own for each, own in zip(columns, table, strict=True)}
