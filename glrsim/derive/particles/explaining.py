"""A guided step in words and formulas, for `glrsim explain`."""

from collections.abc import Iterator

import sympy as sp

from glrsim.derive.particles.guided import Guided
from glrsim.derive.printing import MOST_SHOWN, not_shown
from glrsim.errors import listing
from glrsim.model.expressions import symbol
from glrsim.model.printing import show
from glrsim.model.process import OBSERVED


def explain_guided(guided: Guided, latex: bool) -> Iterator[str]:
    space = guided.space
    rows = {
        cell.value: symbol(f"[z{k + 1}]") if space.cells[1:] else OBSERVED
        for k, cell in enumerate(space.cells)
    }

    def shown(expr: sp.Expr) -> str:
        return show(expr.xreplace(rows), latex)

    if (substeps := space.model.substeps) > 1:
        yield f"  Each particle moves freely {substeps - 1} times, and the last move meets the row."
    for k, noise in guided.noises.items():
        whose = f"Output {k + 1}" if space.cells[1:] else "The output"
        yield f"  {whose} is weighted by the law of its own noise: {listing(x.name for x in noise.inputs)}."
    courses = [way.course for ways in guided.ways for way in ways if way.course.pivots]
    reaches = [cell.reach for cell in space.cells]
    if any(course.log_weight.has(*reaches) for course in courses):
        yield "  Where a row is an interval, each particle draws a value in it, and is solved for that."
        courses = [course for course in courses if not course.log_weight.has(*reaches)]
    for course in courses[:MOST_SHOWN]:
        yield f"  Solved for {listing(course.pivots)}, with the log weight {shown(course.log_weight)}"
        guards = (f"{shown(each.surface)} {'>=' if each.closed else '>'} 0" for each in course.guards)
        if course.guards:
            yield f"   where {' and '.join(dict.fromkeys(guards))}"
    yield from not_shown(courses, "branches", "  ")
    if tangents := guided.before[len(space.names) :]:
        yield f"  Each particle carries the derivatives {listing(tangents)}."
    if guided.held:
        yield f"  A jump would move with {listing(guided.held)}, so that score is a likelihood ratio."
