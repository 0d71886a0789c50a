"""What a filter reads of the data, as a column for each row."""

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.derive.particles.guided import Guided
from glrsim.derive.particles.records import Recorded, RowKinds
from glrsim.errors import InputError
from glrsim.likelihood.particle.passes import Derivation
from glrsim.likelihood.rows.model import typical_values
from glrsim.model.process import Process
from glrsim.model.state_space import StateSpace


def series_columns(derivatives: Derivation, data: Dataset) -> list[Floats]:
    """For each subject, the `series` of its space's `steps`, and below it the `covariates`."""
    if not isinstance(derivatives, Guided):
        columns = plain_columns(derivatives.space, data)
        return [columns[:, run] for run in data.runs]
    model = derivatives.space.model
    rows, numbers = data.in_order(model.given_rows), np.zeros(len(data))
    numbers[rows] = derivatives.stride_of_form[_forms(data, rows)[1]]
    cells = (column for k in range(len(model.outputs)) for column in _cell(data, k))
    columns = np.vstack([numbers, *cells, data.covariate_table(model.covariates), *_recalled(model, data)])
    return [columns[:, run[model.given_rows :]] for run in data.runs]


def plain_columns(space: StateSpace, data: Dataset) -> Floats:
    """A typical value, or NaN if missing; then the row's covariates and ends."""
    values = np.where(data.observed.is_missing, np.nan, typical_values(data))
    return np.vstack([values, data.covariate_table(space.model.covariates), *data.observed, *data.limits])[
        : len(space.given)
    ]


def row_kinds(model: Process, data: Dataset) -> RowKinds:
    """Raises InputError if a row that the fit takes as given is not known to lie between two ends."""
    is_exact = True
    for of, back in model.recalled.values():
        if isinstance(of, int) and back <= model.given_rows:
            rows = np.array(
                [run[model.given_rows - back] for run in data.runs if run[model.given_rows :].size]
            )
            widths = (data.observed.high - data.observed.low)[of, rows]
            for row in rows[np.isinf(widths)][:1]:
                raise InputError(
                    "the fit takes this row as given, so it cannot be empty or censored. Leave it out with "
                    "'where', or fix the model's 'initial'.",
                    place=data.place(row),
                )
            is_exact &= not widths.any()
    forms, _ = _forms(data, data.in_order(model.given_rows))
    is_cut = np.isfinite(data.limits.low).any(1) | np.isfinite(data.limits.high).any(1)
    return RowKinds(
        tuple(tuple(map(Recorded, form)) for form in forms.T), tuple(np.ravel(is_cut).tolist()), is_exact
    )


def _forms(data: Dataset, rows: Ints) -> tuple[Ints, Ints]:
    """(outputs, forms): the distinct ways in which these rows were recorded, and each row's number."""
    low, high = observed = data.observed.take(rows)
    forms, numbers = np.unique(1 * ~observed.is_missing + (low == high), axis=1, return_inverse=True)
    return forms, numbers.ravel()


def _cell(data: Dataset, k: int) -> list[Floats]:
    """In the order of `CellSymbols`. An open interval is entered about as far as two rows lie apart."""
    low, high, value = data.observed.low[k], data.observed.high[k], typical_values(data)[k]
    steps = np.diff(value[data.in_order(0)])
    scale = (np.abs(steps[np.isfinite(steps)]).sum() / max(len(steps), 1)) or 1.0
    has_low, is_open = np.isfinite(low), np.isinf(high - low)
    reach = np.where(is_open, np.where(has_low, scale, -scale), high - low)
    window = (end[k] for end in data.limits)
    return [
        value,
        low,
        high,
        *window,
        ~data.observed.is_missing[k],
        np.where(has_low, low, high),
        reach,
        is_open,
    ]


def _recalled(model: Process, data: Dataset) -> list[Floats]:
    """The two ends of each value from an earlier row. Only each subject's first step reads them."""
    order, columns = data.in_order(0), []
    for of, back in model.recalled.values():
        earlier = np.empty_like(order)
        earlier[order] = np.roll(order, back)
        ends = [end[of] for end in data.observed] if isinstance(of, int) else [data.covariates[of.name]] * 2
        columns += [end[earlier] for end in ends]
    return columns
