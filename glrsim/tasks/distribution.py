"""`task: distribution`: the law of a model's measure, and how it moves with the parameters."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import InputError, suggest
from glrsim.gradients.credit.options import CreditDistributionSettings
from glrsim.gradients.curves.estimator import OneStep
from glrsim.gradients.estimator import MeasureName
from glrsim.gradients.laws.estimator import estimator_of_laws
from glrsim.gradients.laws.options import DistributionSettings, LawKeys, read_points
from glrsim.gradients.laws.request import AT_LEVELS, AT_POINTS, DERIVATIVE, LawRequest
from glrsim.gradients.measurable import Measurable
from glrsim.gradients.network.options import NetworkDistributionSettings
from glrsim.gradients.paths.measures import Measures
from glrsim.gradients.paths.outcomes import PathMeasurable
from glrsim.gradients.paths.whole_numbers import require_fractional
from glrsim.models.process.build import build_model
from glrsim.symbolic.elements import elements
from glrsim.tasks.sampling import SamplingTask

_VALUES_PER_POINT = 10  # the moments that a part stores


class DistributionTask(SamplingTask):
    def __init__(self, settings: Any, folder: Path) -> None:
        subjects: Mapping[MeasureName, Measurable]
        if isinstance(settings, DistributionSettings):
            self._of_process(settings)
        else:
            if isinstance(settings, CreditDistributionSettings):
                from glrsim.gradients.credit.measured import measured_contracts

                form, subjects = "credit", measured_contracts(settings, folder, for_law=True)
            elif isinstance(settings, NetworkDistributionSettings):
                from glrsim.gradients.network.laws import NetworkMeasurable
                from glrsim.gradients.network.means import MeasuredNetwork

                network = MeasuredNetwork(settings)
                form, subjects = (
                    "network",
                    {name: NetworkMeasurable(network, name) for name in network.measures},
                )
            else:
                from glrsim.gradients.chain.measured import measured_chains  # imports Numba, which is slow

                form, subjects = "chain", measured_chains(settings)
            first = next(iter(subjects.values()))
            prepare = partial(
                estimator_of_laws, subjects=subjects, request=_request(settings, first.parameters)
            )
            super().__init__(settings, form, first, first.notes, prepare)
        rows = sum(len(self.plans[unit.estimator].quantities) for unit in self.units() if unit.part >= 0)
        further = (each for estimator in self.plans.values() for each in estimator.jackknifed.values())
        rows += settings.replications * sum(len(each.quantities) * each.parts for each in further)
        self.stored_values = rows * _VALUES_PER_POINT

    def _of_process(self, settings: DistributionSettings) -> None:
        """About the output of one independent step, or else about the measure of a path."""
        measures = Measures(settings.model, settings, for_law=True)
        model, request = measures.model, _request(settings, measures.model.parameters)
        has_end = settings.horizon or settings.until
        if not (settings.measure or has_end or model.is_recursive):
            subject = PathMeasurable(measures, None, any_method=True)
            step = OneStep(build_model(settings.model), subject, request, _points(settings))
            super().__init__(settings, "expression", subject, step.notes(), step.estimator)
            return
        subjects = {name: PathMeasurable(measures, name) for name in measures.by_name}
        for name in subjects:
            require_fractional(measures.checked(name, model.values), model.values, request.wrt)
        notes = []
        if has_end and not settings.measure:
            notes.append(f"No 'measure' is given, so this is the law of {measures.describe(None, False)}.")
        prepare = partial(estimator_of_laws, subjects=subjects, request=request)
        super().__init__(settings, "expression", next(iter(subjects.values())), notes, prepare)
        for estimator in self.plans.values():
            estimator.warnings += measures.warnings


def _points(settings: LawKeys) -> Floats:
    return read_points([] if settings.at is None else settings.at)


def _request(settings: LawKeys, parameters: Mapping[str, float]) -> LawRequest:
    levels = (np.array(list(dict.fromkeys(x))) for x in (settings.quantiles, settings.shortfalls))
    places = dict.fromkeys(AT_POINTS, _points(settings)) | dict(zip(AT_LEVELS, levels, strict=True))
    if not any(map(len, places.values())):
        raise InputError(
            "say where: 'at: [0.5, 1]', 'at: {from: 0, to: 5, step: 0.1}', 'quantiles: [0.5, 0.99]' or "
            "'shortfalls: [0.95]'."
        )
    for index, name in enumerate(settings.wrt):
        if not set(elements([name], parameters)) <= set(parameters):
            hint = suggest(name, parameters)
            raise InputError(f"the model has no parameter '{name}'. {hint}", ("wrt", index))
    if not settings.wrt and any(name.endswith(DERIVATIVE) for name in settings.quantities or ()):
        raise InputError("a derivative needs 'wrt', with the parameters. Add it.", ("quantities",))
    wrt = tuple(dict.fromkeys(elements(settings.wrt, parameters)))
    return LawRequest(places, wrt, settings.quantities).only(*places)
