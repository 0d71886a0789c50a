"""Simulates series from a process."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.data.dataset import Dataset, Observed
from glrsim.data.recorder import Recorder
from glrsim.data.resampling import one_by_one, recorded_like, resampled, weights_vary_in_series
from glrsim.errors import RunError
from glrsim.model.codegen import scalar_source, vectorised
from glrsim.model.process import Input, Process, draw_each, requirements, standardised
from glrsim.streams import Stream

_RECURSION = """
@kernel
def recurse(p, x, out):
    for t in range(x.shape[1]):
        {body}
"""
# Draws without a hit, after which a window counts as out of the model's reach: in batches, and one by one.
_MOST_IN_VAIN, _MOST_REDRAWS = 10_000_000, 100_000
_BATCH = 2**16  # draws at a time, for rows that missed their window
_STEPS_AHEAD = 64  # taken at a time, where a miss makes the later ones void
_MOST_COPIES = 1_000_000  # of weighted rows, beyond which the bootstrap redraws the weights instead


def why_not_repeated(model: Process, data: Dataset) -> str | None:
    """Why no series can be simulated that is recorded as these data are."""
    if model.is_recursive and data.has_ends:
        return "'between' does not say how a new value would be recorded"
    if model.is_recursive and weights_vary_in_series(data, model.conditions_on_first_row):
        return "the weights change within a series, whose rows cannot be repeated one at a time"
    return None


class Simulator:
    """Derives once what every series needs."""

    def __init__(self, model: Process) -> None:
        self.model, transition = model, model.transition
        self.carried = tuple(transition.carried)
        self.step = [standardised(expr, transition.inputs) for expr in transition.carried.values()]
        self.inputs = [standardised(each.symbol, transition.inputs) for each in model.inputs]
        self.positive = requirements(transition.inputs, transition.inputs)
        self.by_step = [*(each.standard for each in model.inputs), *model.covariates]
        self.source = self._source() if model.is_recursive else ""

    def _source(self) -> str:
        from glrsim.model.compilation import indented  # Numba is slow to import

        names = {s: f"p[{i}]" for i, s in enumerate(self.model.parameter_symbols)}
        names |= {s: f"x[{i}, t]" for i, s in enumerate(self.by_step)}
        names |= {s: f"out[{i}, t]" for i, s in enumerate(self.carried)}
        lines, results = scalar_source(self.step, names, "v")
        lines += [f"out[{i}, t + 1] = {result}" for i, result in enumerate(results)]
        return _RECURSION.format(body=indented(lines, 2))

    def fill(self, layout: Dataset, stream: Stream, keep_first: bool = False) -> Dataset:
        """True values on the layout's rows, within its windows. Each subject's first may be kept."""
        model, count = self.model, len(layout)
        runs = layout.runs if model.is_recursive else [np.arange(count)]
        names = [*(state.name for state in model.states), *(each.name for each in model.inputs)]
        outputs, others = np.empty((len(model.outputs), count)), np.full((len(names), count), np.nan)
        for number, rows in enumerate(runs):
            previous, own = None, stream.child("subject", number) if number else stream
            if keep_first:
                previous = outputs[:, rows[0]] = _first_value(layout, rows, own.child("first row"))
                rows = rows[1:]
            covariates = {name: values[rows] for name, values in layout.covariates.items()}
            window = layout.window and layout.window.take(rows)
            outputs[:, rows], others[:, rows] = self._run(len(rows), covariates, previous, window, own)
        return replace(
            layout, observed=Observed.points(outputs), latent=dict(zip(names, others, strict=True))
        )

    def like(self, data: Dataset, stream: Stream) -> Dataset:
        """A replica that keeps all that a fit takes as given, and is recorded as the data were.

        Independent rows are resampled instead where the data do not show how new ones would be recorded.
        """
        model, generator = self.model, stream.child("recording").generator()
        left, right = data.censored
        is_large = data.weights is not None and data.weights.sum() > max(_MOST_COPIES, 2 * len(data))
        if not model.is_recursive and (data.has_ends or is_large or (left.any(1) & right.any(1)).any()):
            return resampled(data, generator)
        data = one_by_one(data, by_subject=model.is_recursive)[0]
        true = self.fill(data, stream, model.conditions_on_first_row)
        replica = recorded_like(data, true.values, generator)
        if model.conditions_on_first_row:
            firsts = [rows[0] for rows in data.runs]
            for new, old in zip(replica.observed, data.observed, strict=True):
                new[:, firsts] = old[:, firsts]
        is_exact = np.array_equal(*replica.observed)
        observed = Observed.points(replica.observed.low) if is_exact else replica.observed
        return replace(replica, observed=observed, latent=true.latent)

    def _run(
        self,
        steps: int,
        covariates: Mapping[str, Floats],
        previous: Floats | None,
        window: Observed | None,
        stream: Stream,
    ) -> tuple[Floats, Floats]:
        """The outputs, and the states followed by the inputs, each with one row per name."""
        model, values, width = self.model, self.model.values, len(self.model.outputs)
        draws = np.reshape(
            [self._draw(each, steps, stream) for each in model.inputs], (len(model.inputs), steps)
        )
        given = np.vstack([draws, *(covariates[each.name] for each in model.covariates)])
        carried = np.zeros((len(self.carried), steps + 1))
        carried[:, 0] = [self._start(start, stream) for start in model.starts.values()]
        if previous is not None:
            carried[:width, 0] = previous
        if window and model.is_recursive:
            self._recurse_within(window, given, carried, stream.child("redraws"))
        elif window:
            self._redraw(window, given, stream.child("redraws"))
        elif model.is_recursive:
            from glrsim.model.compilation import compiled

            compiled(self.source).recurse(values, given, carried)
        exprs = [*self.step[:width], *self.inputs, *self.positive.values()]
        evaluate = vectorised(exprs, model.parameter_symbols, self.by_step, self.carried)
        results = np.array([np.broadcast_to(x, steps) for x in evaluate(values, given, carried[:, :-1])])
        outputs, inputs, margins = np.split(results, [width, width + len(self.inputs)])
        if not model.is_recursive:
            carried[:width, 1:] = outputs
        for what, margin in zip(self.positive, margins, strict=True):
            _require(margin > 0, f"{what} is not above 0")
        _require(np.asarray(np.isfinite(carried[:, 1:]).all(0)), "the model's value is not finite")
        return carried[:width, 1:], np.vstack([carried[width:, 1:], inputs])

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
        from glrsim.model.compilation import compiled

        model, generator, recurse = self.model, stream.generator(), compiled(self.source).recurse
        width, values = len(model.outputs), model.values
        fresh = [each for each in model.inputs if each not in model.move_inputs]
        if not sp.Tuple(*self.step[:width]).has(*(each.standard for each in fresh)):
            fresh = list(model.inputs)
        places, spare, step, tries = [model.inputs.index(each) for each in fresh], list[Floats](), 0, 0
        while step < given.shape[1]:
            ahead = slice(step, step + _STEPS_AHEAD)
            part = carried[:, step : ahead.stop + 1].copy()
            recurse(values, given[:, ahead].copy(), part)
            carried[:, step : ahead.stop + 1] = part
            missed = np.flatnonzero(_misses(part[:width, 1:], window.low[:, ahead], window.high[:, ahead]))
            taken = missed[0] if len(missed) else _STEPS_AHEAD
            step, tries = step + taken, 1 if taken else tries + 1
            if tries > _MOST_REDRAWS:
                raise _out_of_reach(step)
            if len(missed):
                spare = spare or list(
                    np.transpose(draw_each(fresh, model.parameter_symbols, values, generator, _STEPS_AHEAD))
                )
                given[places, step] = spare.pop()

    def _draw(self, each: Input, size: int, stream: Stream) -> Floats:
        """Each input has its own stream, so a longer series extends a shorter one."""
        model = self.model
        return draw_each(
            [each], model.parameter_symbols, model.values, stream.child(each.name).generator(), size
        )[0]

    def _start(self, start: Input | sp.Expr | None, stream: Stream) -> float:
        drawn = [start] if isinstance(start, Input) else []
        expr = standardised(drawn[0].symbol, drawn) if drawn else start or sp.S.Zero
        evaluate = vectorised([expr], self.model.parameter_symbols, [each.standard for each in drawn])
        return evaluate(self.model.values, [self._draw(each, 1, stream)[0] for each in drawn])[0]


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


def _first_value(data: Dataset, rows: Ints, stream: Stream) -> Floats:
    """A value that agrees with a series' first row; for a missing one, with the first that is not."""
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
