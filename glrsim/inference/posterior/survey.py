"""What all the runs on one data set start from: coordinates that suit the posterior, and its modes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.errors import LateRefusalError, RunError
from glrsim.inference.likelihood import Hints
from glrsim.inference.posterior.coordinates import Reference, coordinates_of, funnel_scale, has_heavy_tails
from glrsim.inference.posterior.modes import Mode, ModeSearch
from glrsim.inference.posterior.propriety import unsettled
from glrsim.inference.posterior.target import Target
from glrsim.numerics.box import Box
from glrsim.streams import Stream
from glrsim.symbolic.nodes import replaced, symbol

_NECK = 10  # in log-likelihood: a funnel's neck that lies so far down holds no mass
_VAGUE = 0.3  # of a heavy-tailed prior's width: a posterior that is wider still has those tails


class RuledOutError(RunError):
    """No point was found at which both the prior and the data are possible."""

    def __init__(self, target: Target, points: Floats) -> None:
        super().__init__("the prior rules out the data")
        self.target, self.points = target, points


@dataclass(frozen=True)
class Survey:
    target: Target
    reference: Reference
    modes: Sequence[Mode]  # none, where the likelihood has no slopes


@np.errstate(all="ignore")
def survey(
    target: Target, start: Mapping[sp.Symbol, float], hints: Hints, box: Box, stream: Stream
) -> Survey:
    """Raises RuledOutError, and LateRefusalError if the posterior is improper."""
    search, modes = _searched(target, start, hints, box, stream)
    if recast := frozenset([*_in_necks(target, modes), *_vague(search, modes)]):
        target = replace(target, space=coordinates_of(target.space.prior, recast))
        search, modes = _searched(target, start, hints, box, stream)
    top = modes[0] if modes else Mode(search.points[0], search.heights[0], np.diag(search.widths))
    if (index := unsettled(search, top)) is not None:
        name = target.space.prior.unknowns[index].symbol.name
        raise LateRefusalError(
            f"the posterior is improper, as the data do not settle '{name}' under a flat prior. Give it a "
            "law, or bounds on both sides.",
            ("prior",),
        )
    return Survey(target, search.reference, modes)


def _searched(
    target: Target, start: Mapping[sp.Symbol, float], hints: Hints, box: Box, stream: Stream
) -> tuple[ModeSearch, list[Mode]]:
    space, names = target.space, list(map(symbol, box.names))
    search = ModeSearch(target, Reference(space, start), stream)

    def point_at(theta: Floats) -> Floats:
        return space.point_at(dict(zip(names, theta.tolist(), strict=True)))

    def twin(point: Floats) -> Floats | None:
        other = hints.twin(space(point[None])[0][0])
        return None if other is None else point_at(other)

    modes = search.modes(map(point_at, hints.starts(box, stream)), twin) if target.is_smooth else []
    if not (modes or len(search.points)):
        raise RuledOutError(target, search.reference.draws(64, stream))
    return search, modes


def _in_necks(target: Target, modes: Sequence[Mode]) -> list[int]:
    """The unknowns that share a scale which the data may let shrink to 0.

    If the data and the prior give each r times the prior's precision, that costs ½ Σ (r − 1 − log r).
    """
    space, by_scale = target.space, defaultdict[sp.Expr, list[int]](list)
    for k, unknown in enumerate(space.prior.unknowns):
        if (scale := funnel_scale(unknown)) is not None:
            by_scale[scale].append(k)

    def depth(mode: Mode, scale: sp.Expr, places: list[int]) -> float:
        size = vectorised([replaced(scale, space.at_z)], space.z)(mode.point)[0]
        ratios = np.maximum(np.square(size * np.linalg.inv(mode.root)[:, places]).sum(0), 1)
        return float(np.sum(ratios - 1 - np.log(ratios)) / 2)

    return [
        k
        for scale, own in by_scale.items()
        if not any(depth(x, scale, own) > _NECK for x in modes)
        for k in own
    ]


def _vague(search: ModeSearch, modes: Sequence[Mode]) -> list[int]:
    unknowns = search.target.space.prior.unknowns
    is_wide = np.linalg.norm(modes[0].root, axis=1) > _VAGUE * search.widths if modes else []
    return [k for k in np.flatnonzero(is_wide).tolist() if has_heavy_tails(unknowns[k])]
