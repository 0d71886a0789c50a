"""Plans the probability that an output lies in an interval, given all inputs but a pivot.

The pivot's range is cut wherever the output can cross an end of the interval or change its form. Within a
cell the output is inside or outside throughout, so one test decides, and the pivot's cdf gives the cell's
probability. A cut too many does no harm. A count k is the pivot floor(x), whose cuts are whole numbers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import sympy as sp

from glrsim.conditioning.branches import MAX_BRANCHES, Guard, where
from glrsim.conditioning.crossings import UnsolvedError
from glrsim.conditioning.mixtures import Alternative, alternatives
from glrsim.conditioning.pieces import NUMERIC_COST
from glrsim.conditioning.risks import has_no_ties, outcomes, risks_of
from glrsim.conditioning.roots import denominators, invert, solutions
from glrsim.conditioning.schemes import is_discrete
from glrsim.conditioning.tails import integrated, log_survival, monotone_in
from glrsim.distributions.inputs import Input, standardised
from glrsim.distributions.law import Law
from glrsim.errors import listing
from glrsim.models.process.observation import OBSERVED, Observation
from glrsim.numerics.log_sums import LOG_ZERO
from glrsim.symbolic.nodes import nodes_of, symbol
from glrsim.symbolic.printing import show
from glrsim.symbolic.switches import (
    CountQuantile,
    Floor,
    Larger,
    Select,
    Smaller,
    Switch,
    jump_surfaces,
    switches,
)

LOW, HIGH = symbol("[low]"), symbol("[high]")
CUT = symbol("[cut]")  # the pivot's variable
ANYWHERE = Smaller(Larger(0, LOW), HIGH)  # the output of a slice whose weight is its whole probability
_ROUNDING = sp.Rational(1, 10**7)  # by which a whole number may fall short
_MOST_SUMMED = 2  # counts beside the pivot; each multiplies the work by the length of its range


@dataclass(frozen=True)
class Cut:
    """The roots in CUT of `surface` = `target`."""

    surface: sp.Expr
    target: sp.Expr
    roots: tuple[sp.Expr, ...] | None  # None: to be found numerically


@dataclass(frozen=True)
class Slice:
    """One alternative. The pivot is CUT, a summed count its own symbol, and any other input standard."""

    log_weight: sp.Expr
    output: sp.Expr
    pivot: Input | None = None  # whose law is in the same variables
    cuts: tuple[Cut, ...] = ()
    summed: tuple[Input, ...] = ()
    steps: tuple[sp.Expr, ...] = ()  # a symbol that any of these holds may move a jump of the probability
    integrated: tuple[Input, ...] = ()  # out, by their cdfs in `log_weight`

    @property
    def symbols(self) -> set[sp.Symbol]:
        own = () if not self.pivot else self.pivot.law.arguments if self.is_count else self.pivot.law.shape
        return sp.Tuple(self.log_weight, self.output, *own).free_symbols

    @property
    def is_count(self) -> bool:
        return self.pivot is not None and self.pivot.law.family.log_mass is not None


@dataclass(frozen=True)
class Slicing:
    """Slices whose probabilities add up to the output's."""

    observation: Observation
    slices: tuple[Slice, ...]

    @property
    def sampled(self) -> tuple[Input, ...]:
        """The inputs that are left to integrate over."""
        summed = [{each.symbol for each in own.summed} for own in self.slices]
        used = set().union(*(own.symbols - taken for own, taken in zip(self.slices, summed, strict=True)))
        return tuple(each for each in self.observation.inputs if each.standard in used)

    @property
    def coordinates(self) -> list[int]:
        return list(range(len(self.sampled)))

    @property
    def pivots(self) -> list[str]:
        return list(
            dict.fromkeys(x.name for each in self.slices for x in (each.pivot, *each.integrated) if x)
        )

    @property
    def is_numeric(self) -> bool:
        return any(cut.roots is None for each in self.slices for cut in each.cuts)

    @property
    def cost(self) -> int:
        """Of one sample for one row, in evaluations of a simple formula."""
        return sum(
            2 + sum(NUMERIC_COST if cut.roots is None else 2 for cut in each.cuts) for each in self.slices
        )

    def is_rough_in(self, wrt: sp.Symbol) -> bool:
        """Whether the probability, given the sampled inputs, may jump as `wrt` moves."""
        in_count = any(
            not each.law.standard.is_continuous and wrt in each.law.free_symbols for each in self.sampled
        )
        return in_count or any(step.has(wrt) for each in self.slices for step in each.steps)

    def is_smooth_in(self, wrt: sp.Symbol) -> bool:
        return not self.is_rough_in(wrt) and not any(
            x.has(wrt) for each in self.sampled for x in each.law.shape
        )


@lru_cache(maxsize=256)
def candidate_slicings(
    observation: Observation, pivot: str | None = None, on_atoms: bool = False
) -> tuple[Slicing, ...]:
    """The distinct ways, with the named pivot where it serves. Some way always exists.

    With `on_atoms` every row is a point, to which a risk that has a density adds nothing.
    """
    options: list[list[Slice]] = []
    inputs, whole = observation.inputs, sp.Tuple(observation.standard_output, observation.standard_events)
    for log_weight, (output, events), falls in alternatives(whole, inputs):
        if not (events or on_atoms) and (closed := _of_independent_risks(log_weight, output, inputs)):
            options += [[each] for each in closed]
            continue
        for branch in outcomes(sp.Tuple(output), events, inputs):
            if on_atoms and branch.guards and has_no_ties(branch.expr[0], inputs):
                continue
            found = _slices(Alternative(log_weight, branch.expr[0], falls), branch.guards, observation)
            options.append([own for own in found if own.pivot and own.pivot.name == pivot] or found)
    every = [
        Slicing(observation, tuple(each[k % len(each)] for each in options))
        for k in range(max(map(len, options)))
    ]
    # Of exact ways the one that sums least; else those in closed form and free of jumps, if there are any.
    if exact := [each for each in every if not each.sampled]:
        return (min(exact, key=lambda each: (each.is_numeric, _endless_sums(each))),)
    faults = [(sum(map(each.is_rough_in, observation.parameters)), each.is_numeric) for each in every]
    return tuple(each for each, own in zip(every, faults, strict=True) if own == min(faults))


def _of_independent_risks(log_weight: sp.Expr, output: sp.Expr, inputs: Sequence[Input]) -> list[Slice]:
    """The first of several times outlasts t with the chance Π S_j(t). Empty unless each S_j is at hand."""
    sign, times, limit = risks_of(output, inputs)
    own = [monotone_in(x, [log_weight, *times[:k], *times[k + 1 :]], inputs) for k, x in enumerate(times)]
    if len(times) < 2 or len(used := tuple(filter(None, own))) < len(times):
        return []

    def log_beyond(end: sp.Expr) -> sp.Expr:
        return sp.Add(*(log_survival(sign * x, of, sign * end) for x, of in zip(times, used, strict=True)))

    near, far = (LOW, HIGH)[::sign]
    start, stop = (
        log_beyond(near),
        log_beyond(far if limit is None else (Smaller if sign > 0 else Larger)(far, limit)),
    )
    between = Select(start - stop, start + sp.log(1 - sp.exp(stop - start)), LOG_ZERO)
    steps = tuple(jump_surfaces([log_weight, *times]))
    found = [Slice(log_weight + between, ANYWHERE, steps=steps, integrated=used)]
    if limit is not None:
        found.append(Slice(log_weight + log_beyond(limit), limit, steps=(*steps, limit), integrated=used))
    return found


def _slices(alternative: Alternative, guards: Sequence[Guard], observation: Observation) -> list[Slice]:
    """One for each input that can be the pivot, or else one without. They are joint with the guards."""
    (log_weight, output, falls), inputs = alternative, observation.inputs
    steps = (output, *jump_surfaces([log_weight, *(each.surface for each in guards)]))
    log_chance, left, used = integrated(guards, [log_weight, output], inputs)
    rest = sp.Tuple(log_weight, log_chance, output, *(each.surface for each in left))
    is_known = not output.has(*observation.standards)
    if used and observation.events and not is_known and sum(map(rest.has, observation.standards)) == 1:
        # Quadrature over the cause's own time is far quicker than points for the other risks.
        weight = where(left, log_weight + log_chance, sp.Float(LOG_ZERO))
        return [Slice(weight, output, steps=(*steps, *(x.surface for x in left)), integrated=used)]
    log_weight, guards, used = (log_weight + log_chance, left, used) if is_known else (log_weight, guards, ())
    random = [each for each in guards if each.surface.has(*observation.standards)]
    known = where([each for each in guards if each not in random], log_weight, sp.Float(LOG_ZERO))
    guarded = Alternative(known, where(random, output, sp.nan), falls)  # which is in no interval
    # Few samples would hit a narrow interval, so the pivot has to move the output.
    holder = guarded.output if is_discrete(output, inputs) else output
    found = (_sliced(guarded, each, observation) for each in inputs if holder.has(each.standard))
    steps += tuple(each.surface for each in guards)
    return [replace(own, integrated=used) for own in found if own] or [
        Slice(where(random, known, sp.Float(LOG_ZERO)), output, steps=steps, integrated=used)
    ]


def _endless_sums(slicing: Slicing) -> int:
    return sum(each.law.support[1] == sp.oo for own in slicing.slices for each in own.summed)


def _sliced(alternative: Alternative, pivot: Input, observation: Observation) -> Slice | None:
    """None if the input cannot be the pivot."""
    inputs, known = observation.inputs, {*observation.parameters, *observation.context}
    counts = [
        each
        for each in inputs
        if each.law.family.tails and each != pivot and alternative.output.has(each.standard)
    ]
    summed = [each for each in counts if each.law.free_symbols <= known and each.law.support[0].is_number]
    del summed[_MOST_SUMMED:]
    is_count = pivot.law.family.log_mass is not None
    if not (pivot.law.family.tails if is_count else pivot.law.standard.cdf):
        return None
    whole = sp.Tuple(alternative.log_weight, alternative.output)
    change = {}
    for each in [pivot] * is_count + summed:
        if (found := _count_in(whole, each)) is None:
            return None
        change[found[0]] = (Floor(CUT) if each == pivot else each.symbol) - found[1]
    log_weight, output = whole.xreplace(change if is_count else {**change, pivot.standard: CUT})
    if is_count:
        law = Law(
            pivot.law.family,
            tuple(
                alternative.after_falls(standardised(x, inputs)).xreplace(change) for x in pivot.law.arguments
            ),
        )
        pivot = Input(pivot.name, law)
    log_weight += sp.Add(*(each.law.log_density(each.symbol) for each in summed))
    if log_weight.has(CUT):
        return None
    try:
        forms, surfaces = _smooth_forms(output)
        ends = [(form, end) for form in forms if form.has(CUT) for end in (LOW, HIGH)]
        cuts = [
            cut for pair in (*ends, *((each, sp.S.Zero) for each in surfaces)) for cut in _cuts(*pair, pivot)
        ]
    except UnsolvedError:
        return None
    if any(cut.roots is None and (summed or cut.target.has(*observation.standards)) for cut in cuts):
        return None
    fixed = [
        surface
        for surface in jump_surfaces([log_weight, output, *pivot.law.arguments])
        if not surface.has(CUT)
    ]
    has_counts = any(output.has(each.standard) or each in summed for each in counts)
    steps = (
        *fixed,
        *(form for form in forms if not form.has(CUT)),
        *(cut.target for cut in cuts),
        *(
            form.xreplace({each.symbol: 0 for each in summed})
            for form in forms
            if has_counts and _may_be_flat(form, counts)
        ),
    )
    return Slice(log_weight, output, pivot, tuple(dict.fromkeys(cuts)), tuple(summed), steps)


def _count_in(whole: sp.Tuple, each: Input) -> tuple[sp.Expr, sp.Expr] | None:
    """The one node that draws this count, and what the count adds to it. None if there is no such node."""
    offset, own = each.law.transform(each.standard).as_coeff_Add()
    node = each.standard if each.law.shape else switches(whole, [each.standard])[0]
    return (
        None
        if node.func is not own.func or whole.xreplace({node: CUT}).has(each.standard)
        else (node, offset)
    )


def _may_be_flat(form: sp.Expr, counts: Sequence[Input]) -> bool:
    """Whether a count of 0 can switch the pivot off."""
    return form.diff(CUT).has(*(x for each in counts for x in (each.symbol, each.standard)))


def _smooth_forms(output: sp.Expr) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """What the output can equal between its switches, and the surfaces and poles that the pivot crosses."""
    pending, forms, surfaces = [output], [], []
    while pending:
        expr = pending.pop()
        node = next((each for each in nodes_of(expr, Switch) if each.has(CUT)), None)
        if node is None:
            forms.append(expr)
        else:
            surface, *arms = node.parts(*node.args)
            surfaces += [surface] * surface.has(CUT)
            pending += [expr.xreplace({node: arm}) for arm in arms]
        if len(forms) + len(pending) > MAX_BRANCHES:
            raise UnsolvedError
    poles = [each for expr in (*forms, *surfaces) for each in denominators(expr, CUT)]
    return list(dict.fromkeys(forms)), list(dict.fromkeys([*surfaces, *poles]))


def _cuts(surface: sp.Expr, target: sp.Expr, pivot: Input) -> list[Cut]:
    floors = [node for node in nodes_of(surface, Floor) if node.has(CUT)]
    if not floors:
        roots = invert(surface.xreplace({CUT: pivot.standard}), pivot)
        values = None if roots is None else tuple(each.value.xreplace({OBSERVED: target}) for each in roots)
        return [Cut(surface, target, values)]
    is_plain = not (
        isinstance(last := floors[-1], CountQuantile) or surface.xreplace({last: sp.Dummy()}).has(CUT)
    )
    if not is_plain or (levels := solutions(surface, last, target)) is None:
        raise UnsolvedError
    wholes = [Floor(each + _ROUNDING) for each in levels]
    return [cut for each in wholes for step in (0, 1) for cut in _cuts(last.args[0], each + step, pivot)]


def explain_slicing(slicing: Slicing, wrt: tuple[sp.Symbol, ...], latex: bool) -> Iterator[str]:
    """How the probability of a count, an atom or an interval is found."""
    for each in slicing.slices:
        share = f", with the weight {show(sp.exp(each.log_weight), latex)}" * (each.log_weight != 0)
        if each.integrated:
            names = listing(x.name for x in (each.pivot, *each.integrated) if x)
            at = f" at {show(each.output, latex)}" * (each.output != ANYWHERE and each.pivot is None)
            yield f"  Probability{at}: from the cdfs of {names}"
        elif each.pivot is None:
            yield f"  Probability: whether {show(each.output, latex)} is in the row's interval{share}"
        else:
            summed = f", summed over {listing(x.name for x in each.summed)}" * bool(each.summed)
            yield f"  Probability: from the cdf of {each.pivot.name}{summed}{share}"
    if rough := [each for each in wrt if slicing.is_rough_in(each)]:
        yield f"    This may jump in {listing(rough)}, so that score is a central difference."
