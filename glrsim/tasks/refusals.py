"""A refusal that a unit finds holds for the whole run. It is stored, and raised in place of the summary."""

from glrsim.errors import NotApplicableError
from glrsim.tasks.base import Outcome, Tables


def refused(cause: str) -> Outcome:
    return Outcome({"refusals": {"message": [cause]}})


def raise_refusal(tables: Tables) -> None:
    if "refusals" in tables:
        raise NotApplicableError("{estimator}: {message}".format(**tables["refusals"].iloc[0]))
