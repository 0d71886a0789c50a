"""Splits rows whose context is known into terms: densities of exact rows, and probabilities of the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats, Ints, distinct
from glrsim.compile.codegen import vectorised
from glrsim.conditioning.intervals import Slicing, candidate_slicings
from glrsim.conditioning.mixtures import OutputLaw, output_law
from glrsim.conditioning.pieces import Scheme
from glrsim.conditioning.risks import independent_risks
from glrsim.data.dataset import Observed
from glrsim.errors import NotApplicableError, at_key
from glrsim.inference.likelihood import Parameters, Rows
from glrsim.likelihood.rows.average import RowAverage
from glrsim.likelihood.rows.cases import cases
from glrsim.likelihood.rows.conditional import ConditionalDensity, is_on
from glrsim.likelihood.rows.model import RowModel
from glrsim.likelihood.rows.probability import IntervalProbability
from glrsim.models.process.observation import Observation
from glrsim.numerics.points import Points, Sampler, make_points
from glrsim.streams import Stream
from glrsim.symbolic.nodes import symbols_in

Way = Scheme | Slicing
_DISTINCT_SHARE = 0.9  # with more distinct rows than this, finding the equal ones saves nothing
_GLANCE = 2_000  # rows; if no two of so many are equal, few of the others are
_TRIAL_SAMPLES = 256


@dataclass(frozen=True)
class RecordedRows:
    """Rows as they were recorded, each with what is known before it."""

    observed: Observed  # (components, T)
    context: Floats  # (C, T)
    window: Observed | None = None
    varying: tuple[int, ...] = ()  # the lines of `context` that each evaluation may replace

    def __len__(self) -> int:
        return self.context.shape[1]


@dataclass(frozen=True, eq=False)
class RowTerm:
    """What some of the rows add to their log-likelihood, or for a truncation, take from it."""

    ways: Sequence[Way]
    places: Ints  # among all the rows
    rows: Rows  # the distinct ones
    copies: Ints | slice = field(default_factory=lambda: slice(None))  # which of those each place has
    sign: int = 1
    varying: tuple[int, ...] = ()  # as in `RecordedRows`

    def varying_lines(self, varied: Floats | None) -> Floats:
        """Of the context. `varied` holds them for all the rows, if they have changed."""
        if not self.varying:
            return self.rows.context[:0].copy()
        if varied is None:
            return np.ascontiguousarray(self.rows.context[list(self.varying)])
        is_whole = len(self.places) == varied.shape[1]
        return np.ascontiguousarray(varied if is_whole else varied[:, self.places], dtype=float)

    def among(self, kept: Ints, size: int) -> "RowTerm":
        """The term of data that hold only these of their `size` rows, in order."""
        new_places = np.full(size, -1)
        new_places[kept] = np.arange(len(kept))
        own = np.flatnonzero(new_places[self.places] >= 0)
        rows = self.rows[own if isinstance(self.copies, slice) else self.copies[own]]
        part = RowTerm(self.ways, new_places[self.places[own]], rows, sign=self.sign)
        return part if isinstance(self.copies, slice) else part.merged()

    def rows_with(self, varied: Floats | None) -> Rows:
        if varied is None:
            return self.rows
        context = self.rows.context.copy()
        context[list(self.varying)] = self.varying_lines(varied)
        return replace(self.rows, context=context)

    def merged(self) -> "RowTerm":
        """With equal rows evaluated once, if that saves much."""
        observation, rows = self.ways[0].observation, self.rows
        used = _symbols_of(observation)
        ends = [rows.observed] if rows.high is None else [rows.observed, rows.high]
        columns = [
            *ends,
            *(x for x, each in zip(rows.context, observation.context, strict=True) if each in used),
        ]
        # Covariates first, as one of them often tells all rows apart.
        if len(rows) > _GLANCE and len(distinct([x[:_GLANCE] for x in columns[::-1]])[0]) == _GLANCE:
            return self
        first, copies = distinct(columns)
        if len(first) > _DISTINCT_SHARE * len(rows):
            return self
        return replace(self, rows=rows[first], copies=copies)


@lru_cache(maxsize=256)
def _symbols_of(observation: Observation) -> frozenset[sp.Symbol]:
    return symbols_in(
        *observation.standard_outputs,
        *observation.standard_events,
        *(value for value, _ in observation.companions),
        *(x for each in observation.inputs for x in each.law.arguments),
    )


def row_terms(
    model: RowModel, recorded: RecordedRows, parameters: Parameters, pivot: str | None
) -> list[RowTerm]:
    """Raises NotApplicableError where a row's likelihood cannot be derived. A missing value adds no term."""
    low, high = recorded.observed
    terms: list[RowTerm] = []
    kinds = 1 * ~recorded.observed.is_missing + (low == high)  # missing, interval, point
    first, pattern = distinct(list(kinds))
    for number, row in enumerate(first):
        places = np.flatnonzero(pattern == number) if len(first) > 1 else np.arange(len(pattern))
        for group in model.independent_groups(np.flatnonzero(kinds[:, row]).tolist()):
            # Discrete or inexact outputs that share an input with others only narrow down the event.
            continuous = [k for k in group if not group[1:] or k not in model.discrete]
            solved = [k for k in continuous if kinds[k, row] == 2] or (continuous or group)[:1]
            events = [k for k in group if k not in solved]
            more = [low[solved[:-1]], *Observed(low[events], high[events]).loosened]
            context = np.vstack([recorded.context, *more]) if group[1:] else recorded.context
            rows = Rows(low[solved[-1]], context, high[solved[-1]]).among(places)
            observation = model.observation_of(tuple(solved), tuple(events))
            for form, own in cases(observation, rows.context, parameters):
                terms += _terms_of_case(
                    form, places[own], rows.among(own), bool(kinds[solved[-1], row] == 2), parameters, pivot
                )
    terms += _truncation_terms(model, recorded, parameters, pivot) if recorded.window else []
    return [replace(term, varying=recorded.varying) if recorded.varying else term.merged() for term in terms]


def _terms_of_case(
    form: Observation, places: Ints, rows: Rows, are_points: bool, parameters: Parameters, pivot: str | None
) -> Iterator[RowTerm]:
    def term_of(ways: Sequence[Way], which: Bools, own: Rows) -> RowTerm:
        return (
            RowTerm(ways, places, own)
            if which.all()
            else RowTerm(ways, places[which], own[np.flatnonzero(which)])
        )

    has_mass = np.ones(len(rows), dtype=bool)
    if are_points:
        with at_key("model", "output"):
            law = output_law(form, pivot)
        if law.schemes:
            has_mass = _on_atoms(form, law, rows, parameters.values)
        if not has_mass.all():
            yield term_of(law.schemes, ~has_mass, replace(rows, high=None))
    if has_mass.any():
        whole = term_of(candidate_slicings(form, pivot, are_points), has_mass, rows)
        yield from _by_risk(whole, pivot)


def _by_risk(term: RowTerm, pivot: str | None) -> Iterator[RowTerm]:
    """The same probabilities. Where they need samples, a row that is open to the right is a product."""
    way, is_open = term.ways[0], np.equal(term.rows.high, np.inf)  # type: ignore[arg-type]
    if not (way.sampled and is_open.any() and (risks := independent_risks(way.observation))):
        yield term
        return
    parts = [(term.ways, ~is_open), *((candidate_slicings(each, pivot), is_open) for each in risks)]
    for ways, which in parts:
        if len(own := np.flatnonzero(which)):
            yield replace(term, ways=ways, places=term.places[own], rows=term.rows[own])


def _on_atoms(form: Observation, law: OutputLaw, rows: Rows, values: Floats) -> Bools:
    """Whether each exact row is a value that has a probability of its own."""
    found = np.zeros(len(rows), dtype=bool)
    for atom in vectorised(law.atoms, form.parameters, form.context)(values, rows.context):
        found |= is_on(rows.observed, atom)
    for lattice in law.lattices:
        slicing = candidate_slicings(replace(form, output=lattice))[0]
        found |= np.isfinite(
            evaluator(slicing, _TRIAL_SAMPLES, 1, "sobol", Stream(0))(values, rows).log_density
        )
    return found


def _truncation_terms(
    model: RowModel, recorded: RecordedRows, parameters: Parameters, pivot: str | None
) -> list[RowTerm]:
    assert recorded.window
    (low, high), terms = recorded.window, list[RowTerm]()
    is_cut = np.isfinite(low) | np.isfinite(high)
    for group in model.independent_groups(list(range(len(low)))):
        is_seen, cut = ~recorded.observed.is_missing, [k for k in group if is_cut[k].any()]
        if len(cut) > 1 or (cut and (is_seen[group].any(0) & ~is_seen[cut[0]]).any()):
            raise NotApplicableError(
                "of outputs that share an input only one can be truncated, and no row may lack that one "
                "alone. List an entry for each output, with null for the others, or leave such rows out.",
                ("data", "truncated"),
            )
        for k in cut:
            places = np.flatnonzero(is_cut[k] & is_seen[k])
            rows = Rows(low[k], recorded.context, high[k])[places]
            for form, own in cases(model.observation_of((k,)), rows.context, parameters) if len(rows) else ():
                whole = RowTerm(candidate_slicings(form, pivot), places[own], rows[own], sign=-1)
                terms += _by_risk(whole, pivot)
    return terms


def evaluator(way: Way, samples: int, groups: int, sampler: Sampler, stream: Stream) -> RowAverage:
    """A function of (values, rows, wrt), on points of its own."""
    points = make_points(len(set(way.coordinates)), samples, groups, sampler, stream)
    points = Points(points.scores[way.coordinates], points.log_weight)
    return ConditionalDensity(way, points) if isinstance(way, Scheme) else IntervalProbability(way, points)
