"""The papers' figures and tables in their order, and what we show beside each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from glrsim.store.result import Run
from glrsim.studies import derivatives, layouts, system_times
from glrsim.studies.catalogue import MISSPECIFIED, SYSTEM_TIMES, TABLE_1
from glrsim.studies.likelihood import fits_of

_PAPERS = r"M=|GSMLE|.* MLE"  # patterns of labels
_OURS = r"auto|upper tail|.* MLE|GSMLE\(inf"
_SOBOL_POINTS = 2**13


@dataclass(frozen=True)
class Exhibit:
    """`make` receives the runs of `configs`, and gives a figure, or a table's cells with its header."""

    name: str  # of its file
    caption: str
    configs: tuple[str, ...]
    make: Callable[..., Figure | list[list[str]]]
    is_addition: bool = False


def _trajectories(study: str, reference: str) -> list[Exhibit]:
    def draw(pattern: str) -> Callable[[Run], Figure]:
        return lambda run: layouts.trajectories({"": run}, pattern)

    return [
        Exhibit(study, f"Mean iterates ± one standard error, and the {reference}", (study,), draw(_PAPERS)),
        Exhibit(f"{study}-added", "upper_tail, and auto", (study,), draw(_OURS), True),
    ]


def _boxplots(study: str) -> list[Exhibit]:
    def draw(pattern: str) -> Callable[[Run], Figure]:
        return lambda run: layouts.boxplots(layouts.by_length(run), pattern)

    return [
        Exhibit(study, "Estimates over fresh data sets", (study,), draw(_PAPERS)),
        Exhibit(f"{study}-added", "auto, on the same data sets", (study,), draw(_OURS), True),
    ]


def _queues(pattern: str) -> Callable[..., Figure]:
    titles = ("True model", "Misspecified: switching arrivals", "Misspecified: first regime only")
    return lambda *runs: layouts.boxplots(dict(zip(titles, map(fits_of, runs), strict=False)), pattern)


def _stable_queues(steep: Run, gentle: Run) -> Figure:
    titles = (
        "Stable queue, the paper's gain of 1",
        f"Stable queue, our gain of {gentle.info['config']['sa']['gain']}",
    )
    return layouts.trajectories(dict(zip(titles, (steep, gentle), strict=True)), "")


_QUEUES = ("peng2020-fig6-true", *MISSPECIFIED)
EXHIBITS: dict[str, list[Exhibit]] = {
    "peng2020-fig1": _trajectories("peng2020-fig1", "exact MLE"),
    **{f"peng2020-fig{number}": _boxplots(f"peng2020-fig{number}") for number in (2, 3, 4)},
    "peng2020-fig5": _trajectories("peng2020-fig5", "MLE from the service times"),
    "peng2020-fig6": [
        Exhibit("peng2020-fig6", "Estimates over fresh data sets", _QUEUES[:2], _queues(_PAPERS)),
        Exhibit("peng2020-fig6-added", "auto, and arrivals that never switch", _QUEUES, _queues(""), True),
    ],
    "peng2020-fig7": [
        Exhibit(
            "peng2020-fig7",
            "Mean system times ± one standard error",
            (*SYSTEM_TIMES, MISSPECIFIED[0]),
            lambda *runs: system_times.draw(*runs, with_auto=False),
        ),
        Exhibit(
            "system-times",
            "auto, and arrivals that never switch",
            (*SYSTEM_TIMES, *MISSPECIFIED),
            lambda *runs: system_times.draw(*runs, with_auto=True),
            True,
        ),
        Exhibit(
            "",
            "Table 1: the mean of the first 10 system times",
            (*TABLE_1, *MISSPECIFIED),
            system_times.table_cells,
        ),
    ],
    "peng2020-fig8": [
        Exhibit(
            "peng2020-fig8",
            "Iterates for the queue as printed, with c₁ = 0.5 and c₂ = 1",
            ("peng2020-fig8-as-printed",),
            lambda run: layouts.trajectories({"": run}, _PAPERS),
        ),
        Exhibit(
            "peng2020-fig8-added",
            "a stable queue, and a gain that suits our c₁ and c₂",
            ("peng2020-fig8-stable", "peng2020-fig8-stable-small-gain"),
            _stable_queues,
            True,
        ),
    ],
    "glru-fig1": [
        Exhibit(
            "glru-fig1",
            "The density, and the variances of its estimators",
            ("glru-fig1",),
            lambda run: layouts.density_and_variances(run, "GLR", lambda z: z * np.exp(-z)),
        ),
        Exhibit(
            "glru-fig1-added",
            "finite differences, and auto",
            ("glru-fig1",),
            lambda run: layouts.variances(run, {"per sample": "GLR-Opt|FDC|auto"}),
            True,
        ),
    ],
    "glru-fig2": [
        Exhibit(
            "glru-fig2",
            "Variances of the density's estimate from 2¹³ points",
            ("glru-fig2",),
            lambda run: layouts.variances(
                run, {"(a) conditioning": "C?GLR$", "(b) Sobol points": "CGLR"}, _SOBOL_POINTS
            ),
        ),
        Exhibit(
            "glru-fig2-added",
            "auto",
            ("glru-fig2",),
            lambda run: layouts.variances(run, {"from 2¹³ points": "CGLR-Q|auto"}, _SOBOL_POINTS),
            True,
        ),
    ],
    "glru-table1": [
        Exhibit(
            "",
            "Table 1: the derivative in θ. Our portfolio is another than the paper's, so the values differ",
            ("glru-table1",),
            derivatives.clayton_cells,
        )
    ],
}
