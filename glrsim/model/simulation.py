"""Simulates series from a process."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.data.dataset import Dataset, Observed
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
        """New values on the layout's rows, subjects and covariates. Each subject's first may be kept."""
        model, count = self.model, len(layout)
        runs = layout.runs if model.is_recursive else [np.arange(count)]
        names = [*(state.name for state in model.states), *(each.name for each in model.inputs)]
        outputs, others = np.empty((len(model.outputs), count)), np.full((len(names), count), np.nan)
        for number, rows in enumerate(runs):
            previous = None
            if keep_first:
                previous = outputs[:, rows[0]] = layout.values[:, rows[0]]
                rows = rows[1:]
            covariates = {name: values[rows] for name, values in layout.covariates.items()}
            own = stream.child("subject", number) if number else stream
            outputs[:, rows], others[:, rows] = self._run(len(rows), covariates, previous, own)
        return replace(
            layout, observed=Observed.points(outputs), latent=dict(zip(names, others, strict=True))
        )

    def like(self, data: Dataset, stream: Stream) -> Dataset:
        """A replica that keeps all that a fit takes as given, and the same values missing."""
        replica = self.fill(data, stream, self.model.conditions_on_first_row)
        return replace(
            replica, observed=Observed.points(np.where(np.isnan(data.values), np.nan, replica.values))
        )

    def _run(
        self, steps: int, covariates: Mapping[str, Floats], previous: Floats | None, stream: Stream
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
        if model.is_recursive:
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


def _require(holds: np.ndarray, otherwise: str) -> None:
    if not holds.all():
        raise RunError(
            f"{otherwise} at step {np.argmin(holds) + 1} of the simulation. Look for a log or root of a "
            "negative number, a division by zero, a recursion that explodes, or a missing 'initial'."
        )
