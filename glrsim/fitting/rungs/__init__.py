"""The likelihood ladder: a model gets the first rung that its structure allows."""

from typing import Any

from glrsim.fitting.plan import FitRequest, Rung
from glrsim.model.process import Process


def rung_for(model: Any, request: FitRequest) -> Rung:
    """Each rung is imported on demand, as its libraries may be slow to load."""
    if not isinstance(model, Process):
        from glrsim.fitting.rungs.chain import ChainRung

        return ChainRung(model, request)
    if model.states or model.per_subject or model.lags:
        from glrsim.fitting.rungs.states import StateRung

        rung = StateRung(model, request)
        if rung.recalls_only:
            from glrsim.fitting.rungs.lags import LagRung

            return LagRung(rung)
        return rung
    from glrsim.fitting.rungs.rows import RowRung

    return RowRung(model, request)
