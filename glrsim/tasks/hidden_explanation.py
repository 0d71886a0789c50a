"""What `glrsim explain` says of a hidden Markov fit's estimators."""

from collections.abc import Iterator
from typing import Any

import sympy as sp

from glrsim.config.fit import RobbinsMonro
from glrsim.derive.tangents import SHARE, Derivatives
from glrsim.errors import listing
from glrsim.fitting.hidden.search import PRECISION
from glrsim.model.printing import show
from glrsim.tasks.fit_explanation import explain_pieces, explain_weights
from glrsim.tasks.hidden_methods import HiddenMethod


def why(method: HiddenMethod) -> str:
    """How the particles are weighted, and what is done about jumps."""
    first = method.options[0]
    pivots = " or ".join(dict.fromkeys(name for each in method.options for name in each.scheme.pivots))
    if method.design:
        weights = f"the GLR density with the pivot {listing(method.design.pivots)}"
    elif not pivots:
        weights = "whether they reproduce the observation"
    else:
        kind = "conditional" if first.scheme.sampled else "exact"
        weights = f"the {kind} density of the output, solved for {pivots}"
    rough = listing(each for each in first.wrt if each not in first.smooth)
    jumps = f" The model jumps in {rough}, so that score is a central difference." if rough else ""
    return f"a particle filter that weights particles by {weights}.{jumps}"


def explain_method(label: str, method: HiddenMethod, latex: bool) -> Iterator[str]:
    yield f"Estimator {label}: {why(method)}"
    derivatives = method.options[0]
    if method.design:
        yield from explain_weights(method.design, latex)
    else:
        if len(method.options) > 1:
            yield "  A pilot run takes whichever pivot has the least variance."
        for each in method.options:
            yield f"  Pivot {listing(each.scheme.pivots) or 'none'}"
            yield from explain_pieces(each.scheme, latex)
    yield from _tangents(derivatives, _is_the_papers(method), latex)
    yield f"  {_work(method)}"


def _is_the_papers(method: HiddenMethod) -> bool:
    return isinstance(method.search, RobbinsMonro) and method.settings.name != "auto"


def _tangents(derivatives: Derivatives, is_the_papers: bool, latex: bool) -> Iterator[str]:
    first = len(derivatives.space.states)
    share: Any = 0 if is_the_papers else sp.Symbol("kappa", real=True)
    if derivatives.pairs:
        yield "  Each particle carries the derivatives of its state:"
    for tangent, value in zip(derivatives.after[first:], derivatives.move[first:], strict=False):
        yield f"    {tangent} = {show(value.xreplace({SHARE: share}), latex)}"
    pivots = listing(each.name for each in derivatives.pivots.values())
    if derivatives.transfer:
        yield f"  The state meets a jump, so its derivative is passed to {pivots} as a likelihood ratio."
    elif derivatives.has_choice_of_share and not is_the_papers:
        yield f"  A share kappa, chosen by a pilot run, is passed to {pivots} as a likelihood ratio."


def _work(method: HiddenMethod) -> str:
    settings, search = method.settings, method.search
    lag = "no lag" if _is_the_papers(method) else "a lag chosen by a pilot run"
    score = f"The score has {f'a lag of {settings.lag}' if settings.lag else lag}."
    if isinstance(search, RobbinsMonro):
        kind = "reused" if settings.reuse else "fresh"
        batch = f" and {method.samples:,} {kind} samples of the inputs" if method.samples else ""
        size = f"{method.particles:,} particles{batch}"
        return f"{score} Robbins-Monro: {search.iterations:,} iterations, with {size}."
    if method.design:
        return f"{score} Newton's method, with {method.particles:,} particles and {method.samples:,} samples."
    if settings.particles:
        return f"{score} Newton's method from several starts, with {settings.particles:,} particles."
    return (
        f"{score} Newton's method from several starts; the particles grow until the simulation error is "
        f"under {PRECISION:.0%} of the statistical error."
    )
