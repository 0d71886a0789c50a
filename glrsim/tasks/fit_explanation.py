"""What `glrsim explain` says of a fit's estimators."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import sympy as sp

from glrsim.config import fit as schema
from glrsim.derive.pieces import Scheme
from glrsim.errors import listing
from glrsim.fitting.auto import PRECISION
from glrsim.likelihood.rows.inputs import informative_inputs
from glrsim.model.printing import show
from glrsim.tasks.fit_methods import CONDITIONAL_SAMPLES, GLR_SAMPLES, Method

if TYPE_CHECKING:
    from glrsim.likelihood.rows.glr import GlrDesign


def why(method: Method) -> str:
    """One sentence on how the density is estimated."""
    settings, target = method.settings, method.target
    if isinstance(settings, schema.InputMle):
        names = listing(each.name for each in informative_inputs(target.observation, target.wrt))
        return f"the density of the observed inputs ({names}), in closed form."
    if method.design:
        mixed = "the least-variance mix of the pivots" if len(method.design.pivots) > 1 else "the pivot"
        return f"GLR weights with {mixed} {listing(method.design.pivots)}."
    first = method.schemes[0]
    if not first.sampled:
        return (
            f"the output can be solved for {listing(first.pivots)} with no input left over, so the "
            "density is exact."
        )
    pivots = " or ".join(dict.fromkeys(name for scheme in method.schemes for name in scheme.pivots))
    points = {"sobol": "scrambled Sobol points", "random": "random points"}[
        getattr(settings, "sampler", "sobol")
    ]
    way = "by quadrature" if isinstance(settings, schema.RowExact) else f"over {points}"
    if not pivots:
        return f"the output takes a few fixed values, whose probabilities are averaged {way}."
    return (
        f"conditional density, as the output can be solved for {pivots}; the other inputs are averaged {way}."
    )


def explain_method(label: str, method: Method, latex: bool) -> Iterator[str]:
    yield f"Estimator {label}: {why(method)}"
    if method.design:
        from glrsim.likelihood.rows.glr import GlrDensity  # imports Numba, which is slow

        yield from explain_weights(method.design, latex)
        engines = GlrDensity(method.design, method.target.wrt).engines
        yield from dict.fromkeys(f"  The kernel {engine.way}." for engine in engines)
    elif not isinstance(method.settings, schema.InputMle):
        if len(method.schemes) > 1:
            yield "  A pilot run takes whichever of these has the least variance."
        for scheme in method.schemes:
            yield from _scheme(scheme, method.target.wrt, latex)
    yield f"  {_work(method)}"


def explain_weights(design: "GlrDesign", latex: bool) -> Iterator[str]:
    for pivot in design.pivots:
        yield f"  Pivot {pivot}. Each quantity is the sum of its terms E[1{{level <= z}} * weight]."
        for quantity, weights in zip(design.quantities, design.weights(pivot), strict=True):
            yield "    density p(z)" if len(quantity) == 1 else f"    dp/d{quantity[1]}"
            for term in weights.terms:
                edges = listing(f"{name} = {edge}" for name, edge in term.edges)
                yield f"      level:  {show(term.level, latex)}" + f"   (edge term at {edges})" * bool(edges)
                yield f"      weight: {show(term.weight, latex)}"
    if design.upper_tail:
        yield "  Above the median, -1{level > z} replaces 1{level <= z}."


def explain_pieces(scheme: Scheme, latex: bool) -> Iterator[str]:
    for piece in scheme.pieces:
        if piece.conditions:
            where = (f"{show(c.surface, latex)} {'>=' if c.closed else '>'} 0" for c in piece.conditions)
            yield f"   where {' and '.join(where)}"
        if piece.pivot is None:
            yield f"    an atom at {show(piece.output, latex)}: its probability stands in for the density"
            continue
        x = show(piece.pivot.standard, latex)
        if piece.roots is None:
            yield f"    {x}: every root of {show(piece.output, latex)} = z, found numerically"
        yield from (f"    {x} = {show(root.value, latex)}" for root in piece.roots or ())
        yield f"    log density: {show(sp.expand_log(piece.log_density(), force=True), latex)}"


def _scheme(scheme: Scheme, wrt: tuple[sp.Symbol, ...], latex: bool) -> Iterator[str]:
    if any(piece.rivals for piece in scheme.pieces):
        yield (
            f"  Mix of the pivots {listing(scheme.pivots)}: at each point, those with the flatter density "
            "count most."
        )
    else:
        yield f"  Pivot {listing(scheme.pivots) or 'none'}"
        yield from explain_pieces(scheme, latex)
    if flowing := [each for each in wrt if not scheme.is_rough_in(each) and not scheme.is_smooth_in(each)]:
        yield (
            f"    The score in {listing(flowing)} has a likelihood-ratio term, which accounts for the jumps."
        )
    if rough := [each for each in wrt if scheme.is_rough_in(each)]:
        yield (
            f"    This may jump in {listing(rough)}, so that score is a central difference on common numbers."
        )


def _work(method: Method) -> str:
    settings, search = method.settings, method.search
    samples = getattr(settings, "samples", None)
    if isinstance(search, schema.Stepping) and isinstance(settings, schema.RowAuto):
        samples = samples or (GLR_SAMPLES if method.design else CONDITIONAL_SAMPLES)
        size = f"{samples:,}" + f" * k^{search.growth:g}" * bool(search.growth)
        kind = "fresh" if method.is_fresh else "reused"
        return f"{search.method}: {search.iterations:,} iterations from each start, on {size} {kind} samples."
    if not isinstance(settings, schema.RowAuto) or not (method.design or method.schemes[0].sampled):
        return "Newton's method from several starts."
    if samples:
        return f"Newton's method from several starts, on {samples:,} samples."
    return (
        "Newton's method from several starts; the sample grows until the simulation error is under "
        f"{PRECISION:.0%} of the statistical error."
    )
