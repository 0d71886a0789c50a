"""The passes that give every requested quantity from one set of random numbers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.errors import RunError
from glrsim.gradients.paths.importance import Tails
from glrsim.gradients.paths.pilot import pilot_rows, pilot_values
from glrsim.gradients.paths.steps import Pass
from glrsim.gradients.paths.walk import walk
from glrsim.gradients.rules.smooth import reweighted_track
from glrsim.models.process.path import StagedPath, Track, mean_track
from glrsim.numerics.averaging import Chunk, Integrand
from glrsim.numerics.differences import Stencil
from glrsim.numerics.moments import best_baseline
from glrsim.streams import Stream


@dataclass(frozen=True)
class PassSum:
    """A row among the sums of a pass."""

    index: int
    row: int

    def of(self, sums: Sequence[Floats]) -> Floats:
        return sums[self.index][self.row]


@dataclass(frozen=True)
class PassDifference:
    """A finite difference of other readings."""

    parts: tuple["Reading", ...]
    stencil: Stencil
    step: float

    def of(self, sums: Sequence[Floats]) -> Floats:
        return self.stencil.apply(np.array([each.of(sums) for each in self.parts]), self.step)


Reading = PassSum | PassDifference


@dataclass
class Readings:
    """Sums on the same path at the same parameter values share a pass. `wanted` has one for each quantity."""

    common: bool = True  # whether the passes share their random numbers
    passes: list[Pass] = field(default_factory=list)
    wanted: list[Reading] = field(default_factory=list)

    def mean(self, path: StagedPath, values: Floats) -> Reading:
        return self.sums(path, values, mean_track(path))[0]

    def sums(self, path: StagedPath, values: Floats, track: Track) -> list[Reading]:
        """One for each of the track's rows."""
        alike = (i for i, x in enumerate(self.passes) if x.path is path and np.array_equal(x.values, values))
        if (index := next(alike, None)) is None:
            index = len(self.passes)
            self.passes.append(Pass(values, (), path))
        tracks = self.passes[index].tracks
        if track not in tracks:
            self.passes[index] = Pass(values, tracks := (*tracks, track), path)
        first = _row_count(tracks[: tracks.index(track)])
        return [PassSum(index, first + row) for row in range(len(track.rows[0]))]

    def reweighted(
        self, path: StagedPath, values: Floats, wrt: sp.Symbol, value: float, baseline: float | None
    ) -> list[Reading]:
        """The mean and its derivative where `wrt` is `value`, by importance sampling from `values`."""
        track = reweighted_track(path, wrt, value)
        if baseline is None:
            baseline = best_baseline(*pilot_rows(path, [Pass(values, (track,))])[1:])
        rows = tuple(
            (mean, slope - baseline * control if baseline else slope) for mean, slope, control in track.rows
        )
        return self.sums(path, values, replace(track, rows=rows))

    def integrand(self, stretched: bool = False) -> Integrand:
        """If `stretched`, as `walk` has it."""
        path = self.passes[0].path
        assert path
        sums = walk(path, self.passes, self.common, stretched)
        ends = np.cumsum([_row_count(each.tracks) for each in self.passes])

        def values(chunk: Chunk) -> Floats:
            found = np.asarray(sums.values(chunk))
            by_pass = np.split(found, ends)
            with np.errstate(invalid="ignore", over="ignore"):
                return np.array([*(each.of(by_pass) for each in self.wanted), *found[ends[-1] :]])

        return replace(sums, values=values)

    def require_no_rare_branch(
        self, allowed: Iterable[tuple[Reading, str, float]], paths: int, stream: Stream
    ) -> None:
        """Of long paths. Each reading comes with its name, and the shift to allow in it."""

        from glrsim.gradients.paths import rare_branches  # imports Numba, which is slow

        sums = [(x, name, most) for x, name, most in allowed if isinstance(x, PassSum)]
        for index, own in enumerate(self.passes):
            if judged := {x.row: (name, most) for x, name, most in sums if x.index == index}:
                rare_branches.require_no_rare_branch(own, judged, paths, stream.child(index).generator())


def missed_tails(path: StagedPath, readings: Readings, samples: int | None) -> Tails | None:
    """Of a fixed horizon, if so many plain paths would miss any. None stands for as few as a pilot has."""
    try:
        pilot = pilot_values(path, readings.integrand(stretched=True))
    except RunError:  # a payoff function that rejects values so far out
        return None
    tails = Tails.of(pilot, samples or pilot.shape[1])
    return tails if tails.is_missed.any() else None


def _row_count(tracks: Sequence[Track]) -> int:
    return sum(len(track.rows[0]) for track in tracks)
