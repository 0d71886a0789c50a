"""Each module here has `draw(run) -> Iterator[Chart]`, and yields nothing for a run that is not its kind."""

import pkgutil
from collections.abc import Iterator
from importlib import import_module

from glrsim.report.charts import REDUCED, Chart, mark_reduced
from glrsim.store.result import Run


def draw_all(run: Run) -> Iterator[Chart]:
    if len(run.summary):
        for module in pkgutil.iter_modules(__path__):
            for chart in import_module(f"{__name__}.{module.name}").draw(run):
                if run.info["name"].endswith(REDUCED):
                    mark_reduced(chart.figure)
                yield chart
