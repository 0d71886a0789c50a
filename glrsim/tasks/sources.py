"""Builds a model together with its data, as the data decide which covariates it may name."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.models import expand_model
from glrsim.data.dataset import Dataset
from glrsim.data.options import DataSettings, PanelSettings
from glrsim.data.reading import MAX_STEPS, Component, DataReader
from glrsim.data.recorder import Recorder, one_by_one
from glrsim.data.source import DataSource
from glrsim.distributions.inputs import user_name
from glrsim.errors import InputError, at_key
from glrsim.limits import require_memory
from glrsim.models.chain.build import build_chain
from glrsim.models.chain.definition import Chain, ChainMeasure
from glrsim.models.chain.recording import require_true_jumps
from glrsim.models.chain.spec import MAX_EVENTS, ChainSpec
from glrsim.models.groups import MOST_LEVELS, Group, pooled
from glrsim.models.process.build import build_model
from glrsim.models.process.definition import Process
from glrsim.models.process.positions import check_positions
from glrsim.models.process.simulation import SimulatedSeries, Simulator, latent_names, why_not_repeated
from glrsim.models.process.spec import ModelSpec
from glrsim.settings import validate
from glrsim.streams import Stream
from glrsim.symbolic.elements import vector_name
from glrsim.symbolic.lags import TIME

if TYPE_CHECKING:
    from glrsim.likelihood.chain.panels import SimulatedPanels


_MOST_SPELLED_OUT = (12, 100)  # levels: where a compact form would be quicker, and where there is none


def series_source(
    spec: ModelSpec, settings: DataSettings, reader: DataReader, may_compact: bool = False
) -> tuple[Process, Process, DataSource]:
    """The model, the one that simulated data are drawn from, and the data."""
    (spec, groups), offered = pooled(spec), reader.covariates_on_offer()
    with at_key("model"):
        drawn_from = model = build_model(spec, offered, groups)
    if (settings.simulate or 0) > MAX_STEPS:
        raise InputError(
            f"a series may have {MAX_STEPS:,} steps at most. Use 'replications'.", ("data", "simulate")
        )
    if settings.model is not None:
        with at_key("data", "model"):
            drawn_from = build_model(validate(ModelSpec, expand_model(settings.model)), offered)
            if len(drawn_from.outputs) != len(model.outputs):
                raise InputError("this model and the fitted one need the same number of outputs.")
    if settings.simulate and drawn_from.is_markov and drawn_from.initial is None:
        reader.notes.append("The simulated model has no 'initial', so its first 'previous' is 0.")
    if (settings.simulate or 0) * drawn_from.substeps > MAX_STEPS:
        raise InputError(
            f"with 'substeps', these are over {MAX_STEPS:,} moves. Use 'replications'.", ("data", "simulate")
        )
    covariates = dict.fromkeys((*model.covariates, *drawn_from.covariates))
    names = [each.name for each in covariates if each != TIME]
    is_series = (model.given_effects if model.factors else model).is_recursive
    layout = reader.series(len(model.outputs), names, is_series or TIME in covariates)
    for column in dict.fromkeys(x for each in (model, drawn_from) for _, x in each.factors):
        with at_key("model", "per", column):
            layout = reader.with_levels(layout, column)
        if layout.weights is not None:
            raise InputError(
                "rows that share effects under 'per' cannot be weighted. Repeat them.", ("data", "weights")
            )
    if groups:
        is_plain = may_compact and not (model.states or model.per_subject or settings.simulate)
        groups, layout = _with_labels(groups, layout, reader, is_plain)
        with at_key("model"):
            model = build_model(spec, offered, groups)
        drawn_from, layout = model if settings.model is None else drawn_from, model.with_groups(layout)
    if TIME in covariates:
        layout = layout.with_covariates({TIME.name: layout.positions.astype(float) + 1})
    for key, each in {("model",): model, ("data", "model"): drawn_from}.items():
        with at_key(*key):
            _require_constant_covariates(each, layout)
            if each.positions:
                steps = max(map(len, layout.runs))
                check_positions(each, steps, data=layout, is_observed=not settings.simulate)
    if not settings.simulate:
        return model, model, DataSource(layout, reader)
    if reason := why_not_repeated(drawn_from, layout):
        raise InputError(f"{reason}. Give each subject one weight.", ("data", "weights"))
    if layout.weights is not None and layout.weights.sum() > MAX_STEPS:
        raise InputError(f"these ask for over {MAX_STEPS:,} rows. Lower them.", ("data", "weights"))
    layout, copied = one_by_one(layout, by_subject=drawn_from.is_recursive)
    longest = max(map(len, layout.runs)) * drawn_from.substeps
    require_memory(
        8 * longest * (len(drawn_from.starts) + len(drawn_from.inputs)),
        "the inputs, states and lags of one series",
        "Simulate fewer steps, and use 'replications'.",
        ("data", "simulate"),
    )
    unseen = latent_names(drawn_from)
    layout = replace(layout, latent=dict.fromkeys(unseen, np.broadcast_to(0.0, len(layout))))
    fixed = None if settings.seed is None else Stream(settings.seed, ("data", 1))
    draw = SimulatedSeries(Simulator(drawn_from), layout, Recorder(settings, reader.columns, layout, copied))
    return model, drawn_from, DataSource(layout, reader, draw, fixed, drawn_from.parameters)


def _with_labels(
    groups: Sequence[Group], layout: Dataset, reader: DataReader, may_compact: bool
) -> tuple[tuple[Group, ...], Dataset]:
    found, count = list[Group](), 0
    for group in groups:
        with at_key("model", "parameters", group.name, "each"):
            layout = reader.with_levels(layout, group.column)
            found.append(replace(group, labels=tuple(layout.labels[group.column])))
            if (count := count + len(found[-1].labels)) > (
                MOST_LEVELS if may_compact else _MOST_SPELLED_OUT[1]
            ):
                raise InputError(
                    f"these are {count:,} levels. The limit is {MOST_LEVELS:,} for rows whose density is a "
                    f"formula, and else {_MOST_SPELLED_OUT[1]}. Merge some, or draw them under 'per'."
                )
        if group.reference is not None:
            with at_key("model", "parameters", group.name, "reference"):
                found[-1].element(group.reference)
        reader.record_labels(group.column, found[-1].labels)
    is_compact = may_compact and count > _MOST_SPELLED_OUT[0]
    return tuple(replace(each, is_compact=is_compact) for each in found), layout


def _require_constant_covariates(model: Process, data: Dataset) -> None:
    """What is drawn once for a subject can only rest on what is the same in all its rows."""
    for each in model.per_subject:
        for covariate in (x for x in model.covariates if x in each.law.free_symbols):
            earlier, later = replace(data, subjects=model.levels(each, data)).pairs
            values, column = data.covariates[covariate.name], dict(model.factors).get(each.name)
            if len(changes := later[values[earlier] != values[later]]):
                remedy = (
                    "Name the column of subjects in 'data.subject', or use"
                    if data.subjects is None and not column
                    else "Use"
                )
                raise InputError(
                    f"this is drawn once for a {column or 'subject'}, but '{covariate}' changes within "
                    f"one, at {data.name_rows(changes[:1])}. {remedy} '{covariate}' in the output instead.",
                    (*(("per", column) if column else ("per_subject",)), vector_name(user_name(each))),
                )


def panel_source(spec: ChainSpec, settings: PanelSettings, reader: DataReader) -> tuple[Chain, DataSource]:
    """The chain, and its states as they were seen."""
    spec, groups = pooled(spec)
    build = partial(build_chain, spec, reader.covariates_on_offer(), settings.entered_exactly)
    chain = build(groups)
    if settings.simulate:
        for each in groups:
            raise InputError(
                "simulated subjects have no levels. Fit a file.", ("model", "parameters", each.name)
            )
        draw = simulated_panels(chain, settings, MAX_EVENTS)
        fixed = None if settings.seed is None else Stream(settings.seed, ("data",))
        return chain, DataSource(draw(fixed or Stream(0)), reader, draw, fixed, chain.parameters)
    labels = chain.names.labels.items()
    components = [
        Component(
            each.name,
            {label: code for label, code in labels if code in each.listed} if each.is_labelled else None,
        )
        for each in chain.variables
    ]
    layout = reader.panel(components, chain.is_discrete, chain.columns)
    for column in dict.fromkeys(each.column for each in chain.effects if each.column):
        with at_key("model", "per", column):
            layout = reader.with_levels(layout, column)
    if groups:
        groups, layout = _with_labels(groups, layout, reader, may_compact=False)
        layout = (chain := build(groups)).with_groups(layout)
    return chain, DataSource(
        layout.with_covariates({x.score.name: np.zeros(len(layout)) for x in chain.effects}), reader
    )


def simulated_panels(chain: Chain, settings: PanelSettings, max_events: int) -> "SimulatedPanels":
    """What `data.simulate` asks of a chain."""
    from glrsim.likelihood.chain.panels import SimulatedPanels, VisitPlan  # imports Numba, which is slow

    assert settings.simulate is not None
    if settings.simulate * settings.subjects > MAX_STEPS:
        raise InputError(f"this is over {MAX_STEPS:,} rows. Ask for fewer.", ("data", "simulate"))
    if chain.is_discrete and settings.interval % 1:
        raise InputError("a dtmc takes a whole number of steps.", ("data", "interval"))
    if settings.continuous:
        require_true_jumps(chain)
    times = np.arange(settings.simulate + 1, dtype=float) * settings.interval
    columns = _at_each_visit(settings, len(times))
    covariates: Mapping[str, Floats] = {}
    if any(each.column for each in chain.effects):
        raise InputError("simulated subjects have no levels. Use 'per_subject'.", ("model", "per"))
    if chain.columns:
        listed = PanelSettings(values=[0] * (settings.subjects * len(times)), covariates=dict(columns))
        covariates = DataReader(listed, Path()).panel([Component("[state]")], False, chain.columns).covariates
    plan = VisitPlan(settings.subjects, times, settings.continuous, covariates, columns)
    return SimulatedPanels(chain, ChainMeasure(horizon=times[-1]), plan, max_events)


def _at_each_visit(settings: PanelSettings, visits: int) -> dict[str, list[Any]]:
    """The listed covariates of simulated subjects. A short list is repeated across the subjects."""
    columns, subjects = {}, settings.subjects
    for name, given in (settings.covariates or {}).items():
        if isinstance(given, list) and len(given) == subjects * visits:
            columns[name] = given
        elif isinstance(given, list) and given and subjects % len(given) == 0:
            columns[name] = [cell for cell in given for _ in range(visits)] * (subjects // len(given))
        else:
            raise InputError(
                f"list a value for each of the {subjects:,} subjects, or for each of their {visits:,} visits "
                "in turn. A list whose length divides the number of subjects is repeated.",
                ("data", "covariates", name),
            )
    return columns
