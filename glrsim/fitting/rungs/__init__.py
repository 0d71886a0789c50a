"""The likelihood ladder: a model gets the first rung that its structure allows."""

from typing import Any

from glrsim.fitting.plan import FitRequest, Rung
from glrsim.model.process import Process


def rung_for(model: Any, request: FitRequest) -> Rung:
    """Each rung is imported on demand, as its libraries may be slow to load."""
    if not isinstance(model, Process):
        from glrsim.fitting.rungs.chain import ChainRung

        return ChainRung(model, request)
    if model.states:
        from glrsim.fitting.rungs.particles import ParticleRung

        return ParticleRung(model, request)
    from glrsim.fitting.rungs.rows import RowRung

    return RowRung(model, request)
