"""Whether flat priors leave the posterior with an infinite mass."""

from collections.abc import Iterator

import numpy as np

from glrsim.arrays import with_entry
from glrsim.inference.posterior.modes import Mode, ModeSearch

_NO_FALL = 3.0  # in log mass: a far stretch that holds this much less than the mode has not fallen off
# How far to look, in a plain coordinate's spread and in a logarithm. A dear likelihood is slow far out.
_REACHES = {True: ([1e6, 1e12, 1e30], [30, 120, 600]), False: ([1e4, 1e6, 1e8], [12, 16, 20])}
_WALK = (4.0 ** np.arange(1, 9), np.array([1, 2, 4, 7, 10, 14, 18, 22.0]))
_ROWS_PER_UNKNOWN, _MOST_WALKED = 3, 12


def unsettled(search: ModeSearch, top: Mode) -> int | None:
    """An unknown along which the posterior does not fall off."""
    space = search.target.space
    if not len(flat := np.flatnonzero(space.is_flat)):
        return None
    for k in flat[np.abs(top.point[flat]) > np.where(space.is_plain[flat], 1e50, 100)]:  # the climb ran away
        return int(k)
    ways, units = np.eye(space.size)[flat], 1 / np.linalg.norm(np.linalg.inv(top.root), axis=0)
    plain, logarithmic = _REACHES[search.target.is_plain]
    steps = np.where(space.is_plain[flat], np.outer(plain, units[flat]), np.array(logarithmic)[:, None])
    gains = np.log(steps / units[flat]) * space.is_plain[flat]
    rays = (np.array([steps, -steps])[..., None] * ways).reshape(-1, space.size)
    is_level = search.target(top.point + rays).reshape(2, *steps.shape) + gains > top.height - _NO_FALL
    for k in flat[is_level.any((0, 1))]:
        return int(k)
    # Where covariates separate the outcomes, all the coefficients grow together.
    along = top.point * (space.is_flat & space.is_plain)
    if along.any() and search.target((top.point + plain[0] * along)[None])[0] > top.height - _NO_FALL:
        return int(np.argmax(np.abs(along) / units))
    return next(
        (k for k in _suspects(search, top) if any(_stays_up(search, top, k, x * units[k]) for x in (1, -1))),
        None,
    )


def _suspects(search: ModeSearch, top: Mode) -> Iterator[int]:
    """Those that the rows may leave open together, as a and b in a * b."""
    target, space = search.target, search.target.space
    flat = np.flatnonzero(space.is_flat)
    if not target.is_smooth:
        return
    if target.rows <= _ROWS_PER_UNKNOWN * space.size:
        yield from flat[:_MOST_WALKED].tolist()
        return
    scores = (
        target.objective(space(top.point[None])[0][0]).unit_scores @ space.slopes(top.point[None])[1][0]
    )[:, flat]
    scores /= np.linalg.norm(scores, axis=0) + 1e-300
    values, vectors = np.linalg.eigh(np.nan_to_num(scores.T @ scores))
    if values[0] < 1e-9:
        yield int(flat[np.abs(vectors[:, 0]).argmax()])


def _stays_up(search: ModeSearch, top: Mode, index: int, unit: float) -> bool:
    """By Laplace's approximation to its marginal density, with the others following."""
    is_plain, here = search.target.space.is_plain[index], search.mode_from(top.point, held=index)
    level, way = here.log_mass if here else np.inf, np.zeros(len(top.point))
    for step in unit * _WALK[0] if is_plain else np.sign(unit) * _WALK[1]:
        if here is None:
            break
        move = top.point[index] + step - here.point[index]
        guesses = np.array(
            [with_entry(here.point + x * move * way, index, here.point[index] + move) for x in (0, 1)]
        )
        there = search.mode_from(guesses[search.target(guesses).argmax()], held=index)
        if not there or there.log_mass + np.log(step / unit) * is_plain < level - 2 * _NO_FALL:
            return False
        here, way = there, (there.point - here.point) / move
    return here is not None and here.log_mass + np.log(_WALK[0][-1]) * is_plain > level - _NO_FALL
