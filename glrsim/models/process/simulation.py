"""Simulates series from a process."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints, stacked
from glrsim.compile.codegen import vectorised
from glrsim.compile.scan import Recurrence, Scan
from glrsim.data.dataset import Dataset, Observed
from glrsim.data.recorder import Recorder, one_by_one, recorded_like, resampled, weights_vary_in_series
from glrsim.distributions.inputs import Input, draw_each, requirements, standardised, start_value, user_name
from glrsim.errors import RunError
from glrsim.models.process.definition import Process
from glrsim.streams import Stream
from glrsim.symbolic.nodes import nodes_of, symbol
from glrsim.symbolic.switches import Select

_IS_LAST = symbol("[last substep]")
# Draws without a hit, after which a window counts as out of the model's reach: in batches, and one by one.
_MOST_IN_VAIN, _MOST_REDRAWS = 10_000_000, 100_000
# Beyond these Numba takes longer to compile a step than NumPy takes to run many thousands.
_MOST_COMPILED_VALUES, _MOST_COMPILED_PARTS = 40, 3_000
_BATCH = 2**16  # draws at a time, for rows that missed their window
_STEPS_AHEAD = 64  # taken at a time, where a miss makes the later ones void
_MOST_COPIES = 1_000_000  # of weighted rows, beyond which the bootstrap redraws the weights instead


def why_not_repeated(model: Process, data: Dataset) -> str | None:
    """Why no series can be simulated that is recorded as these data are."""
    if model.is_recursive and data.has_ends:
        return "'between' does not say how a new value would be recorded"
    if model.is_recursive and weights_vary_in_series(data, model.given_rows):
        return "the weights change within a series, whose rows cannot be repeated one at a time"
    return None


def latent_names(model: Process) -> list[str]:
    """Of the columns that a simulation has beside its output."""
    drawn = _shown((*model.per_subject, *model.inputs))
    return [state.name for state in model.states] + [each.name for each in drawn]


def _shown(inputs: Sequence[Input]) -> list[Input]:
    return [each for each in inputs if each.name == user_name(each)]


class Simulator:
    """Derives once what every series needs. Its arrays have a column for each substep."""

    def __init__(self, model: Process) -> None:
        self.model, last = model, model.last_substep
        self.carried = tuple(last.carried)
        self.step = list(standardised(sp.Tuple(*last.carried.values()), last.inputs))
        latent = (*last.moved.values(), *(x.symbol for x in _shown((*model.per_subject, *model.inputs))))
        self.latent = list(standardised(sp.Tuple(*latent), last.inputs))
        self.positive = requirements(last.inputs, last.inputs)
        self.positive_in_move = requirements(model.move_inputs, model.inputs) if model.substeps > 1 else {}
        self.by_step = [*(each.standard for each in model.inputs), *model.covariates]
        # With `per_subject` alone nothing moves, so no loop is needed.
        self.loops = model.is_markov or len(self.carried) > len(model.outputs) + len(model.per_subject)
        parts = sum(len(node.args) for node in nodes_of(sp.Tuple(*self.step), sp.Basic))
        self.is_compiled = len(self.carried) <= _MOST_COMPILED_VALUES and parts <= _MOST_COMPILED_PARTS
        starts = (sp.S.Zero if x is None else start_value(x) for x in model.starts.values())
        self.start = standardised(sp.Tuple(*starts), model.start_inputs)
        self.positive_at_start = requirements(model.start_inputs, model.start_inputs)

    def fill(self, layout: Dataset, stream: Stream, keep_first: bool = False) -> Dataset:
        """True values on the layout's rows, within its windows. Each subject's `given_rows` may be kept."""
        model, count, layout = self.model, len(layout), self.model.with_groups(layout)
        if model.factors:
            return self._fill_levels(layout, stream, keep_first)
        runs = layout.runs if model.is_recursive else [np.arange(count)]
        names, kept = latent_names(model), model.given_rows * keep_first
        outputs, others = np.empty((len(model.outputs), count)), np.full((len(names), count), np.nan)
        for number, run in enumerate(runs):
            own = stream.child("subject", number) if number else stream
            for k, row in enumerate(run[:kept]):
                outputs[:, row] = _kept_value(layout, run, k, own.child("first row", *[k] * (k > 0)))
            if not len(rows := run[kept:]):
                continue
            recalled = {
                each: (outputs[of] if isinstance(of, int) else layout.covariates[of.name])[run[kept - back]]
                for each, (of, back) in model.recalled.items()
                if kept
            }
            covariates = {name: values[rows] for name, values in layout.covariates.items()}
            window = layout.window and layout.window.take(rows)
            outputs[:, rows], others[:, rows] = self._run(len(rows), covariates, recalled, window, own)
        return replace(
            layout, observed=Observed.points(outputs), latent=dict(zip(names, others, strict=True))
        )

    def _fill_levels(self, layout: Dataset, stream: Stream, keep_first: bool) -> Dataset:
        """The effects are drawn first, and the rows given them."""
        model, columns = self.model, dict(layout.covariates)
        for each in model.per_subject:
            levels = model.levels(each, layout)
            columns[each.standard.name] = self._draw(each, levels.max() + 1, stream.child("effects"))[levels]
        true = Simulator(given := model.given_effects).fill(
            replace(layout, covariates=columns), stream, keep_first
        )
        positive, shown = requirements(model.per_subject, model.per_subject), _shown(model.per_subject)
        exprs = [*(model.effect_values[each.symbol] for each in shown), *positive.values()]
        evaluate = vectorised(exprs, model.parameter_symbols, given.covariates)
        found = stacked(
            evaluate(model.values, [columns[each.name] for each in given.covariates]), len(layout)
        )
        for what, margin in zip(positive, found[len(shown) :], strict=True):
            _require(margin > 0, f"{what} is not above 0")
        latent = {**true.latent, **{each.name: x for each, x in zip(shown, found, strict=False)}}
        return replace(true, covariates=layout.covariates, latent={x: latent[x] for x in latent_names(model)})

    def like(self, data: Dataset, stream: Stream) -> Dataset:
        """A replica that keeps all that a fit takes as given, and is recorded as the data were.

        Independent rows are resampled instead where the data do not show how new ones would be recorded.
        """
        model, generator = self.model, stream.child("recording").generator()
        left, right = data.censored
        is_large = data.weights is not None and data.weights.sum() > max(_MOST_COPIES, 2 * len(data))
        # Censoring hides a cause along with its time, and has to cut off every life that never ends.
        hides_more = right.any() and data.observed.is_missing.any() and len(right) > 1
        hides_more |= sp.Tuple(*self.step).has(sp.oo, -sp.oo)
        is_unknown = data.has_ends or hides_more or (left.any(1) & right.any(1)).any()
        if not model.is_recursive and (is_unknown or is_large):
            return resampled(data, generator)
        data = one_by_one(data, by_subject=model.is_recursive)[0]
        true = self.fill(data, stream, keep_first=True)
        replica = recorded_like(data, true.values, generator)
        if model.given_rows:
            firsts = np.concatenate([rows[: model.given_rows] for rows in data.runs])
            for new, old in zip(replica.observed, data.observed, strict=True):
                new[:, firsts] = old[:, firsts]
        is_exact = np.array_equal(*replica.observed)
        observed = Observed.points(replica.observed.low) if is_exact else replica.observed
        return replace(replica, observed=observed, latent=true.latent)

    def _run(
        self,
        steps: int,
        covariates: Mapping[str, Floats],
        recalled: Mapping[sp.Symbol, float],
        window: Observed | None,
        stream: Stream,
    ) -> tuple[Floats, Floats]:
        """The outputs, and the latent values, each with one row per name."""
        model, values, width = self.model, self.model.values, len(self.model.outputs)
        size, lasts = steps * model.substeps, slice(model.substeps - 1, None, model.substeps)
        draws = np.reshape([self._draw(each, size, stream) for each in model.inputs], (-1, size))
        given = np.vstack([draws, *(covariates[x.name].repeat(model.substeps) for x in model.covariates)])
        carried = np.empty((len(self.carried), size + 1))
        carried[:] = self._start(given[len(draws) :, 0], recalled, stream)[:, None]
        if window and model.is_recursive:
            self._recurse_within(window, given, carried, stream.child("redraws"))
        elif window:
            self._redraw(window, given, stream.child("redraws"))
        elif self.loops:
            self._recurse(given, carried)

        def at(columns: slice, exprs: Iterable[sp.Expr]) -> Floats:
            evaluate = vectorised(exprs, model.parameter_symbols, self.by_step, self.carried)
            known, before = given[:, columns], carried[:, :-1][:, columns]
            results = [np.broadcast_to(x, known.shape[1]) for x in evaluate(values, known, before)]
            return np.reshape(results, (-1, known.shape[1]))

        margins = at(slice(None), self.positive_in_move.values()).reshape(-1, steps, model.substeps).min(2)
        results = at(lasts, [*self.step[:width], *self.latent, *self.positive.values()])
        outputs, latent, last_margins = np.split(results, [width, width + len(self.latent)])
        for what, margin in zip(
            [*self.positive_in_move, *self.positive], [*margins, *last_margins], strict=True
        ):
            _require(margin > 0, f"{what} is not above 0")
        after = carried[:, 1:][:, lasts]
        if self.loops:  # as the loop had them, to the last digit
            outputs, latent[: len(model.states)] = after[:width], after[width : width + len(model.states)]
        # An output is infinite only where the model says so, and any other infinity is an overflow.
        is_meant = np.isinf(outputs) & [[each.has(sp.oo, -sp.oo)] for each in self.step[:width]]
        is_finite = (np.isfinite(outputs) | is_meant).all(0) & np.isfinite(after[width:]).all(0)
        _require(np.asarray(is_finite), "the model's value is not finite")
        return outputs, latent

    @cached_property
    def _scan(self) -> Scan:
        """Each substep is one of its steps, and what it starts from follows the parameters."""
        model, step = self.model, self.step
        if model.substeps > 1:
            moves = standardised(sp.Tuple(*model.move.carried.values()), model.move.inputs)
            step = [Select(_IS_LAST, *pair) for pair in zip(step, moves, strict=True)]
        firsts = [symbol(f"[first {each}]") for each in self.carried]
        carried = dict(zip(self.carried, map(Recurrence, firsts, step), strict=True))
        return Scan(
            carried,
            step,
            [*model.parameter_symbols, *firsts],
            [*self.by_step, *[_IS_LAST] * (model.substeps > 1)],
        )

    def _recurse(self, given: Floats, carried: Floats) -> None:
        """Fills in each column of `carried` from the one before it."""
        model, size = self.model, given.shape[1]
        if model.substeps > 1:
            given = np.vstack([given, np.arange(1, size + 1) % model.substeps == 0])
        values = np.append(model.values, carried[:, 0])
        carried[:, 1:] = self._scan(values, given, np.array([size]), in_kernel=self.is_compiled)[0]

    def _redraw(self, window: Observed, given: Floats, stream: Stream) -> None:
        """Replace the inputs of independent rows until each output is in its window."""
        model, generator, count = self.model, stream.generator(), len(self.model.inputs)
        evaluate = vectorised(self.step[: len(model.outputs)], model.parameter_symbols, self.by_step)
        pending, trial, tries = np.arange(given.shape[1]), given[:, :, None], 0
        in_vain = 0
        while True:
            outputs = np.array([np.broadcast_to(x, trial.shape[1:]) for x in evaluate(model.values, trial)])
            fits = ~_misses(outputs, window.low[:, pending, None], window.high[:, pending, None])
            done = fits.any(1)
            given[:, pending[done]] = trial[:, done, fits.argmax(1)[done]]
            pending, tries = pending[~done], tries + trial.shape[2]
            if not len(pending):
                return
            in_vain = 0 if done.any() else in_vain + fits.size
            if in_vain > _MOST_IN_VAIN:
                raise _out_of_reach(pending[0])
            trial = np.repeat(given[:, pending, None], max(1, min(2 * tries, _BATCH // len(pending))), 2)
            drawn = draw_each(model.inputs, model.parameter_symbols, model.values, generator, trial[0].size)
            trial[:count] = np.reshape(drawn, trial[:count].shape)

    def _recurse_within(self, window: Observed, given: Floats, carried: Floats, stream: Stream) -> None:
        """Take each step again until its output is in its window. A hidden state keeps its move if it can."""
        model, generator = self.model, stream.generator()
        width, values = len(model.outputs), model.values
        fresh = [each for each in model.inputs if each not in model.move_inputs]
        if not sp.Tuple(*self.step[:width]).has(*(each.standard for each in fresh)):
            fresh = list(model.inputs)
        places, spare, step, tries = [model.inputs.index(each) for each in fresh], list[Floats](), 0, 0
        moves = model.substeps
        while step < window.low.shape[1]:
            ahead = slice(step, step + _STEPS_AHEAD)
            first, end = moves * ahead.start, moves * ahead.stop
            self._recurse(given[:, first:end].copy(), part := carried[:, first : end + 1])
            outputs = part[:width, moves::moves]
            missed = np.flatnonzero(_misses(outputs, window.low[:, ahead], window.high[:, ahead]))
            taken = missed[0] if len(missed) else _STEPS_AHEAD
            step, tries = step + taken, 1 if taken else tries + 1
            if tries > _MOST_REDRAWS:
                raise _out_of_reach(step)
            for column in range(moves * step, moves * (step + 1)) if len(missed) else ():
                spare = spare or list(
                    np.transpose(draw_each(fresh, model.parameter_symbols, values, generator, _STEPS_AHEAD))
                )
                given[places, column] = spare.pop()

    def _draw(self, each: Input, size: int, stream: Stream) -> Floats:
        """Each input has its own stream, so a longer series extends a shorter one."""
        model = self.model
        return draw_each(
            [each], model.parameter_symbols, model.values, stream.child(each.name).generator(), size
        )[0]

    def _start(self, covariates: Floats, recalled: Mapping[sp.Symbol, float], stream: Stream) -> Floats:
        """What is carried into a subject's first step. An earlier output that nothing gives is 0."""
        model, inputs = self.model, self.model.start_inputs
        known = [recalled.get(each, 0.0) for each in self.carried]
        standards = [each.standard for each in inputs]
        exprs = [*self.start, *self.positive_at_start.values()]
        evaluate = vectorised(exprs, model.parameter_symbols, standards, model.covariates, self.carried)
        found = evaluate(model.values, [self._draw(each, 1, stream)[0] for each in inputs], covariates, known)
        for what, margin in zip(self.positive_at_start, found[len(known) :], strict=True):
            _require(np.atleast_1d(margin > 0), f"{what} is not above 0")
        return np.array([recalled.get(*pair) for pair in zip(self.carried, found, strict=False)], dtype=float)


@dataclass(frozen=True)
class SimulatedSeries:
    """What `data.simulate` asks of a process."""

    simulator: Simulator
    layout: Dataset
    recorder: Recorder

    def true(self, stream: Stream) -> Dataset:
        return self.simulator.fill(self.layout, stream)

    def __call__(self, stream: Stream) -> Dataset:
        return self.recorder(self.true(stream))


def _misses(outputs: Floats, low: Floats, high: Floats) -> np.ndarray:
    return np.asarray(((outputs < low) | (outputs > high)).any(0))


def _out_of_reach(step: int) -> RunError:
    return RunError(
        f"at step {step + 1} of the simulation, the model almost never gives a value that 'truncated' lets "
        "through. Change the limits or the parameters."
    )


def _kept_value(data: Dataset, rows: Ints, index: int, stream: Stream) -> Floats:
    """A value that agrees with one of a series' rows; for a missing one, with the next that is not."""
    rows = np.roll(rows, -index)
    if not np.isnan(value := data.values[:, rows[0]]).any():
        return value
    nearest = rows[np.argmin(data.observed.take(rows).is_missing, 1)]
    low, high = (end[np.arange(len(value)), nearest] for end in data.observed)
    low, high = np.where(np.isinf(low), high, low), np.where(np.isinf(high), low, high)
    low, high = (np.where(np.isinf(end), 0, end) for end in (low, high))
    return stream.generator().uniform(low, high)


def _require(holds: np.ndarray, otherwise: str) -> None:
    if not holds.all():
        raise RunError(
            f"{otherwise} at step {np.argmin(holds) + 1} of the simulation. Look for a log or root of a "
            "negative number, a division by zero, a recursion that explodes, or a missing 'initial'."
        )
