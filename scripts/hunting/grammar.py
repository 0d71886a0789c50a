"""Grows random expressions. Each is evaluated on a pilot sample as it grows, so that thresholds fall
where the values are, and a function gets only arguments from its domain."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hunting.laws import CONTINUOUS, COUNTS, LAWS, Draw, Law, Scores
from hunting.model import Lag, Model, scope_of
from hunting.tree import UNARY, Tree, Values, call, name, number

Option = TypeVar("Option")

PILOT = 512  # ordinary points; as many again lie far out in the tails
TAIL_WIDENING = 3.5
MOST_PARAMETERS = 3
MARGIN = 0.2  # kept from a pole or a domain's edge, where a derivative's variance may be infinite
RANGES = {
    "real": (0.3, 1.3),  # of either sign
    "positive": (0.5, 2),
    "negative": (-1.5, -0.3),
    "spread": (0.25, 0.7),
    "shape": (0.8, 4),
    "power": (0.9, 3),
    "df": (7, 16),
    "probability": (0.25, 0.75),
    "count": (0.8, 5),
    "whole": (2, 12),
}
FIXED_KINDS = {"shape", "df", "whole"}  # of the parameters alone; a varying shape is too slow to draw here
# Some are names of functions, of Python's keywords or of SymPy's constants.
PARAMETER_NAMES = ("a", "b", "c", "theta", "lambda", "beta", "E", "θ", "z", "mu", "gamma", "S")


class Unsuitable(Exception):
    """The model may have no answer. Another is drawn."""


def require(condition: object) -> None:
    if not condition:
        raise Unsuitable


class Grammar:
    """The parts of one model so far."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.parameters: dict[str, float] = {}
        self.inputs: dict[str, Draw] = {}
        self.covariates: dict[str, Draw] = {}
        self.per_subject: dict[str, Draw] = {}
        self.lags: dict[str, Lag] = {}
        self.settings: dict[str, float] = {}
        self.pilot: dict[str, Values] = {}
        self.leaves: list[Tree] = []
        self.unused: list[Tree] = []

    def model(self, *outputs: Tree, **parts: Any) -> Model:
        parts |= {part: getattr(self, part) for part in ("covariates", "per_subject", "lags", "settings")}
        return Model(self.parameters, self.inputs, outputs, **parts).pruned()

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, options: Sequence[Option]) -> Option:
        return options[int(self.rng.integers(len(options)))]

    def weighted(self, options: Mapping[Option, float]) -> Option:
        weights = np.array(list(options.values()), float)
        return list(options)[self.rng.choice(len(weights), p=weights / weights.sum())]

    def values(self, tree: Tree) -> Values:
        return tree.evaluate(self.pilot) + np.zeros(2 * PILOT)

    def usual(self, tree: Tree) -> Values:
        return self.values(tree)[..., :PILOT]

    def typical(self, kind: str) -> float:
        return self.rng.uniform(*RANGES[kind]) * (self.pick((-1, 1)) if kind == "real" else 1)

    def constant(self, kind: str = "positive") -> Tree:
        return number(round(self.typical(kind), 0 if kind == "whole" else 2))

    def parameter(self, value: float) -> Tree:
        """Its last digit is one that no constant has, so that it never sits on a kink by accident."""
        key = self.pick([each for each in PARAMETER_NAMES if each not in self.parameters])
        self.parameters[key] = self.pilot[key] = round(round(float(value), 2) + self.pick((3e-3, 7e-3)), 3)
        return name(key)

    def vector(self, values: Sequence[float]) -> Tree:
        """The parameter `m`."""
        elements = {f"m[{index}]": round(round(float(x), 2) + 3e-3, 3) for index, x in enumerate(values, 1)}
        self.parameters |= elements
        self.pilot |= scope_of(elements)
        return name("m")

    def setting(self, value: float) -> Tree:
        """A parameter that keeps exactly this value."""
        key = f"k{len(self.settings) + 1}"
        self.settings[key] = self.pilot[key] = value
        return name(key)

    def scalar(self, value: float, free: float = 0.45) -> Tree:
        """A constant or, with the probability `free`, a parameter near the value."""
        if self.chance(free) and abs(value) > MARGIN:
            near = [key for key, held in self.parameters.items() if 0.85 < held / value < 1.15]
            if near and free < 1:
                return name(self.pick(near))
            if len(self.parameters) < MOST_PARAMETERS:
                return self.parameter(value)
        return number(round(value, 2))

    def coefficient(self, kind: str = "positive") -> Tree:
        return self.scalar(self.typical(kind))

    def level(self, tree: Tree, low: float = 0.2, high: float = 0.8) -> float:
        """A value among those of the tree."""
        usual = self.usual(tree)
        require(np.isfinite(usual).all())
        return float(np.quantile(usual, self.rng.uniform(low, high)) + self.rng.normal(0, usual.std() / 20))

    def register(self, key: str, draw: Draw) -> Tree:
        """Makes a name known to the pilot, with values from this law."""
        scores = Scores(lambda: self.rng.normal(size=2 * PILOT) * np.repeat([1, TAIL_WIDENING], PILOT))
        self.pilot[key] = draw.sample(self.pilot, scores, key)
        return name(key)

    def offer(self, leaf: Tree) -> Tree:
        """Lets later terms use the leaf."""
        self.leaves.append(leaf)
        self.unused.append(leaf)
        return leaf

    def input(self, draw: Draw) -> Tree:
        key = f"{'n' if draw.law.is_count else 'x'}{len(self.inputs) + 1}"
        self.inputs[key] = draw
        return self.register(key, draw)

    def covariate(self, key: str, draw: Draw) -> Tree:
        if key not in self.covariates:
            self.covariates[key] = draw
            self.register(key, draw)
        return name(key)

    def clock(self, steps: int) -> Tree:
        self.pilot["time"] = self.rng.integers(1, steps + 1, 2 * PILOT).astype(float)
        return name("time")

    def effect(self, draw: Draw) -> Tree:
        key = f"u{len(self.per_subject) + 1}"
        self.per_subject[key] = draw
        return self.register(key, draw)

    def lag(self, tree: Tree, steps: int) -> Tree:
        key = str(lag := Lag(tree, steps))
        self.lags[key] = lag
        self.pilot[key] = np.roll(self.values(tree).reshape(2, PILOT), steps, axis=1).ravel()
        return name(key)

    def draw(self, law: Law, free: float = 0.45, dependent: float = 0.0) -> Draw:
        """`dependent` is the probability that an argument uses a leaf."""
        arguments = []
        for kind in law.arguments.values():
            base = self.constant(kind) if kind == "whole" else self.scalar(self.typical(kind), free)
            varies = self.leaves and kind not in FIXED_KINDS and self.chance(dependent)
            arguments.append(self._varied(base, kind) if varies else base)
        return law(*arguments)

    def _varied(self, base: Tree, kind: str) -> Tree:
        if self.chance(0.35):
            return call("if", self.condition(0), base, self.constant(kind))
        if kind == "real":
            return base + self.constant("spread") * self.leaf()
        if kind == "probability":
            return base * call("logistic", call("min", call("abs", self.leaf()), 3))
        return base * (call("logistic", self.leaf()) + 0.5)

    def add_inputs(self, count: int, discrete: float = 0.25) -> None:
        """The first is continuous, unless `discrete` is 1."""
        for index in range(count):
            if not (self.chance(discrete) and (index or discrete == 1)):
                draw = self.draw(self.pick(CONTINUOUS), dependent=0.15)
            elif self.chance(0.2):
                counts = LAWS[self.pick(("poisson", "geometric", "bernoulli"))]
                draw = replace(self.draw(self.pick(CONTINUOUS)), count=self.draw(counts))
            else:
                draw = self.draw(self.pick(COUNTS), dependent=0.15)
            self.offer(self.input(draw))

    def leaf(self) -> Tree:
        return self.unused.pop(self.rng.integers(len(self.unused))) if self.unused else self.pick(self.leaves)

    def term(self, depth: int) -> Tree:
        """A random expression that is not constant."""
        if depth <= 0:
            leaf = self.leaf()
            return self.coefficient() * leaf if self.chance(0.3) else leaf
        forms = {
            self._sum: 5,
            self._product: 2,
            self._ratio: 1,
            self._function: 6,
            self._power: 1,
            self._extreme: 3,
            self._branch: 2,
            self._switched: 1.5,
            self._remainder: 0.3,
        }
        tree = self.weighted(forms)(depth - 1)
        require(np.isfinite(self.values(tree)).all() and np.ptp(self.usual(tree)) > 0)
        return tree

    def _lesser(self, depth: int) -> Tree:
        return self.term(int(self.rng.integers(depth + 1)))

    def _sum(self, depth: int) -> Tree:
        return call(self.pick("++-"), self.term(depth), self._lesser(depth))

    def _product(self, depth: int) -> Tree:
        return self.term(depth) * self._lesser(depth)

    def _ratio(self, depth: int) -> Tree:
        return self.term(depth) / self.positive(self._lesser(depth))

    def _function(self, depth: int) -> Tree:
        head, argument = self.pick(list(UNARY)), self.term(depth)
        if self.chance(0.3):
            argument = argument - self.scalar(self.level(argument))
        return self.applied(head, argument)

    def applied(self, head: str, argument: Tree) -> Tree:
        return call(head, GUARDS[head](self, argument) if head in GUARDS else argument)

    def _power(self, depth: int) -> Tree:
        head, base = self.pick(("^", "**", "pow")), self.term(depth)
        if self.chance(0.5):
            return call(head, base, self.pick((2, 2, 3)))
        return call(head, self.positive(base), self.coefficient("real"))

    def _extreme(self, depth: int) -> Tree:
        first = self.term(depth)
        others = [self.scalar(self.level(first)), self._lesser(depth)]
        return call(
            self.pick(("min", "max")), first, *self.pick((others[:1], others[1:], others[:1], others))
        )

    def _branch(self, depth: int) -> Tree:
        other = self._lesser(depth) if self.chance(0.6) else self.coefficient("real")
        return call(self.pick(("if", "where")), self.condition(depth - 1), self.term(depth), other)

    def _switched(self, depth: int) -> Tree:
        return call(self.pick("*+"), self.term(depth), self.condition(depth - 1))

    def _remainder(self, depth: int) -> Tree:
        return call("%", self.term(depth), self.coefficient() if self.chance(0.7) else call("pi"))

    def condition(self, depth: int) -> Tree:
        """One that is often true and often false."""
        left, order = self.term(depth), self.pick(("<", "<=", ">", ">="))
        if left.head == "name" and left.value.startswith("n") and self.chance(0.6):
            tree = call(self.pick(("==", "!=", order)), left, round(self.level(left)))
        elif self.chance(0.12):
            ends = self.level(left, 0.1, 0.4), self.level(left, 0.6, 0.9)
            tree = call("between", self.scalar(ends[0]), left, self.scalar(ends[1]))
        elif self.chance(0.25):
            tree = call(order, left, self.term(0))
        else:
            tree = call(order, left, self.scalar(self.level(left), free=0.6))
        if self.chance(0.15):
            tree = call(self.pick(("and", "or")), tree, self.condition(0))
        require(0.03 < self.usual(tree).mean() < 0.97)
        return call("not", tree) if self.chance(0.07) else tree

    def positive(self, tree: Tree) -> Tree:
        lowest = self.values(tree).min()
        if lowest > MARGIN:
            return tree
        if lowest < 0:
            tree = call("abs", tree) if self.chance(0.5) else call("^", tree, 2)
        return tree + self.coefficient()

    def nonnegative(self, tree: Tree) -> Tree:
        """A bare positive input may come near 0: its logarithm and root have every moment."""
        return tree if tree.value in self.inputs and self.values(tree).min() > 0 else self.positive(tree)

    def within_one(self, tree: Tree) -> Tree:
        if np.abs(self.values(tree)).max() < 1 - MARGIN:
            return tree
        return self.constant("probability") * call(self.pick(("tanh", "sin", "erf")), tree)

    def light_tailed(self, tree: Tree) -> Tree:
        """So that its exponential has moments."""
        draw = self.inputs.get(tree.value)
        if draw and draw.law.name == "normal" and not draw.count and not draw.names() - set(self.parameters):
            return self.constant("spread") * tree
        if np.abs(self.values(tree)).max() < 3:
            return tree
        return call("atan", tree) if self.chance(0.5) else call("max", -2, call("min", tree, 2))


GUARDS: dict[str, Callable[[Grammar, Tree], Tree]] = {
    **dict.fromkeys(("sqrt", "log", "ln", "log1p", "log2", "log10"), Grammar.nonnegative),
    **dict.fromkeys(("asin", "acos", "atanh", "tan"), Grammar.within_one),
    **dict.fromkeys(("exp", "expm1", "sinh", "cosh"), Grammar.light_tailed),
}
