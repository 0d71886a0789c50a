"""A guided step in words and formulas, for `glrsim explain`."""

from collections.abc import Iterator

from glrsim.derive.particles.guided import Guided
from glrsim.derive.printing import MOST_SHOWN, not_shown
from glrsim.errors import listing
from glrsim.model.printing import show


def explain_guided(guided: Guided, latex: bool) -> Iterator[str]:
    space = guided.space
    if (substeps := space.model.substeps) > 1:
        yield f"  Each particle moves freely {substeps - 1} times, and the last move meets the row."
    for k, noise in guided.noises.items():
        whose = f"Output {k + 1}" if space.cells[1:] else "The output"
        yield f"  {whose} is weighted by the law of its own noise: {listing(x.name for x in noise.inputs)}."
    courses = [way.course for ways in guided.ways for way in ways if way.course.pivots]
    for course in courses[:MOST_SHOWN]:
        yield f"  Solved for {listing(course.pivots)}, with the log weight {show(course.log_weight, latex)}"
        guards = (f"{show(each.surface, latex)} {'>=' if each.closed else '>'} 0" for each in course.guards)
        if course.guards:
            yield f"   where {' and '.join(dict.fromkeys(guards))}"
    yield from not_shown(courses, "branches", "  ")
    if tangents := guided.before[len(space.names) :]:
        yield f"  Each particle carries the derivatives {listing(tangents)}."
    if guided.held:
        yield f"  A jump would move with {listing(guided.held)}, so that score is a likelihood ratio."
