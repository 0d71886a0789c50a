"""What a model of independent rows and its data must meet, whichever way they are fitted."""

import numpy as np

from glrsim.arrays import Floats
from glrsim.conditioning.intervals import Slicing
from glrsim.conditioning.schemes import is_discrete
from glrsim.data.dataset import Dataset
from glrsim.errors import InputError
from glrsim.inference.likelihood import Parameters
from glrsim.likelihood.method import bad_start, impossible_count, no_noise
from glrsim.likelihood.request import ProcessRequest
from glrsim.likelihood.rows.cases import cases
from glrsim.likelihood.rows.model import RowModel
from glrsim.likelihood.rows.terms import evaluator
from glrsim.likelihood.rows.ways import RowWays
from glrsim.models.process.observation import undefined_because
from glrsim.streams import Stream

_TRIAL_SAMPLES = 256


def check_rows(request: ProcessRequest) -> RowModel:
    """Raises InputError with the cause."""
    model, data = RowModel(request.model, request.parameters.wrt), request.typical
    if not model.observation.inputs:
        raise no_noise()
    if (data.observed.low == np.inf).any():
        raise InputError(
            "some simulated lives never end, which no record can show. Add "
            "'censored: {right: output >= LIMIT}'.",
            ("data",),
        )
    if reason := why_undefined(model, data, request.parameters, request.start):
        raise bad_start(reason)
    ways = RowWays(model, data, request.parameters)
    ways.require_smooth()
    if not ways.uncertain and not request.source.draw:
        _refuse_impossible_counts(ways, data, request.start)
    return model


def why_undefined(model: RowModel, data: Dataset, parameters: Parameters, values: Floats) -> str | None:
    context = model.rows(data).context
    found = (
        undefined_because(form, values, context if len(rows) == context.shape[1] else context[:, rows])
        for form, rows in cases(model.observation, context, parameters)
    )
    return next(filter(None, found), None)


def _refuse_impossible_counts(ways: RowWays, data: Dataset, values: Floats) -> None:
    for term in ways.terms:
        slicing, rows, form = term.ways[0], term.rows, term.ways[0].observation
        if (
            not isinstance(slicing, Slicing)
            or term.sign < 0
            or not is_discrete(form.standard_output, form.inputs)
        ):
            continue
        # A probability that only underflows at the start is no fault of the data.
        is_odd = (np.floor(rows.observed) != rows.observed) | (rows.observed < 0)
        is_odd |= all(each.is_count or not each.pivot for each in slicing.slices)
        is_impossible = is_odd & (rows.observed == rows.high)
        if is_impossible.any():
            trial = evaluator(slicing, _TRIAL_SAMPLES, 1, "sobol", Stream(0))
            is_impossible &= trial(values, rows).log_density == -np.inf
        for place in term.places[is_impossible[term.copies]][:1]:
            raise impossible_count(data, ways.rows[place])
