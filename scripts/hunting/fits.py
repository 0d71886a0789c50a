"""Random fits. Fitted parameters are in the laws and the regression, never at the edge of a support,
so that the estimate is close to normal."""

from dataclasses import replace
from typing import Any

import numpy as np

from hunting.case import Case, Recording
from hunting.grammar import FIXED_KINDS, Grammar, require
from hunting.laws import CONTINUOUS, COUNTS, LAWS, Draw, Law
from hunting.likelihoods import ExactFit
from hunting.model import Model, Points, State
from hunting.oracle import relative_errors
from hunting.tree import Tree, call, name, number

ROWS_OF_ONE_INPUT = 1200  # a closed form is cheap, and more rows show a smaller bias
ROWS = 240
PANEL_STEPS = 8
LARGEST_RELATIVE_ERROR = 0.17  # at which a scale is 5 of its own errors too small once in 10,000 fits
REGULAR = [law for law in CONTINUOUS if law.name != "uniform"]
NORMAL, BERNOULLI = LAWS["normal"], LAWS["bernoulli"]


def fit_case(g: Grammar, model: Model, **keys: Any) -> Case:
    """Frees as many parameters as the data would identify."""
    rows = ROWS_OF_ONE_INPUT if len(model.inputs) == 1 and not model.is_recursive else ROWS
    steps = g.pick((PANEL_STEPS, rows)) if model.is_recursive else 1
    starts = {key: value * g.rng.uniform(0.75, 1.2) for key, value in model.parameters.items()}
    case = Case("fit", model, tuple(starts), steps, subjects=rows // steps, starts=starts, **keys)
    require(case.wrt)
    errors_of = relative_errors(case, Points(g.rng, 2**11 if model.is_recursive else 2**13))
    free = list(case.wrt)
    while (errors := errors_of(free)).max() > LARGEST_RELATIVE_ERROR:
        del free[errors.argmax()]
        require(free)
    require(np.isfinite(errors).all())
    return replace(case, wrt=tuple(free))


def exact_fit(g: Grammar, output: Tree, response: Draw, **keys: Any) -> Case:
    """Frees all the parameters. `response` is the output's law."""
    model = g.model(output, initial=number(0))
    starts = {key: value * g.rng.uniform(0.5, 1.2) for key, value in model.parameters.items()}
    return ExactFit("fit", model, tuple(starts), starts=starts, response=response, **keys)


def regression(g: Grammar, mean: Tree, counts: float = 0.0) -> tuple[Tree, Draw]:
    """An output with this mean, and its law: Poisson with the probability `counts`, or else normal."""
    if g.chance(counts):
        return g.input(response := LAWS["poisson"](mean)), response
    sd = g.parameter(g.rng.uniform(0.7, 1.5))
    return g.input(NORMAL(mean, sd)) if g.chance(0.3) else mean + g.input(NORMAL(0, sd)), NORMAL(mean, sd)


def _flag(g: Grammar) -> Tree:
    return g.covariate("flag", BERNOULLI(0.6))


def regressor_of(g: Grammar) -> Tree:
    dose = g.covariate("dose", LAWS["uniform"](-1.5, 1.5))
    return g.pick((dose, dose, _flag(g), call(">", dose, 0.2), call("max", dose, 0)))


def _response(g: Grammar, law: Law, regressor: Tree | None = None) -> Tree:
    """An input with free arguments, of which one may depend on the regressor or on a covariate."""
    if regressor is None and g.chance(0.4):
        regressor = regressor_of(g)
    slope = regressor and g.parameter(g.typical("spread")) * regressor
    arguments, kinds = list(g.draw(law, free=1).arguments), list(law.arguments.values())
    if slope and (places := [index for index, kind in enumerate(kinds) if kind not in FIXED_KINDS]):
        index = places[0] if g.chance(0.7) else places[-1]
        if kinds[index] == "real":
            arguments[index] += slope
        elif kinds[index] == "probability":
            arguments[index] = call("logistic", arguments[index] - slope)
        else:
            arguments[index] *= call("exp", slope)
    return g.input(law(*arguments))


def _transformed(g: Grammar, y: Tree) -> Tree:
    """By an increasing function, within the range where floating point can invert it."""
    shrunk = y / float(f"{np.abs(g.usual(y)).max():.2g}")
    options = [g.constant() * y + g.constant("real"), y + call("^", y, 3), y + call("tanh", y)]
    options += [call(head, y) for head in ("asinh", "atan")]
    options += [call(head, shrunk) for head in ("exp", "expm1", "sinh", "tanh", "logistic", "erf")]
    options.append(call("if", call(">", y, 0), y, g.constant() * y))
    if g.values(y).min() > 0:
        options += [call(head, y) for head in ("sqrt", "log", "log1p", "log2", "log10")]
        options += [number(1) / y, call("^", y, g.constant())]
    return g.pick(options)


def _latent(g: Grammar, second: float = 0.25) -> Tree:
    """A continuous value; with the probability `second`, of two inputs."""
    y = _response(g, g.pick(REGULAR))
    if g.chance(0.4):
        y = _transformed(g, y)
    if g.chance(0.12):
        y = call("if", _flag(g), y, _transformed(g, y))
    if not g.chance(second):
        return y
    other = g.input(g.draw(g.pick(CONTINUOUS), free=0)) * float(f"{g.usual(y).std() / 2:.2g}")
    combinations = (
        lambda: y + other,
        lambda: y - other,
        lambda: call(g.pick(("min", "max")), y, other + round(g.level(y - other), 2)),
        lambda: call("if", g.input(BERNOULLI(0.8)), y, other),
        lambda: y + g.input(g.draw(g.pick(COUNTS), free=0)),
        lambda: y * g.input(LAWS["lognormal"](0, 0.25)),
    )
    return g.pick(combinations)()


def continuous(g: Grammar) -> Case:
    return fit_case(g, g.model(_latent(g, second=0.4)))


def folded(g: Grammar) -> Case:
    y = _response(g, g.pick(REGULAR))
    fold = g.pick((call("abs", y), call("^", y, 2), call("max", y, number(-0.5) * y)))
    return fit_case(g, g.model(fold), keeps_signs=True)


def atoms(g: Grammar) -> Case:
    y = _latent(g, second=0.15)
    low, lower, high = (round(g.level(y, *span), 2) for span in ((0.25, 0.4), (0.1, 0.2), (0.6, 0.9)))
    limit = g.covariate("limit", LAWS["uniform"](low, high + 0.01))
    require(low < high)
    outputs = (
        lambda: call("max", y, low),
        lambda: call("min", y, high),
        lambda: call("min", call("max", y, low), high),
        lambda: call("min", y, limit),
        lambda: y * call(">", y, low),
        lambda: _flag(g) * y,
        lambda: call("if", _flag(g), y, call("min", y, limit)),
        lambda: call("if", call("==", _flag(g), 1), call("max", y, low), call("max", y, lower)),
        lambda: call("max", y, call("if", _flag(g), low, lower)),
        lambda: g.input(g.draw(BERNOULLI, free=1)) * y,
    )
    return fit_case(g, g.model(g.pick(outputs)()))


def _censoring(g: Grammar, y: Tree, step: float) -> dict[str, Any]:
    side = g.pick(("right", "right", "left"))
    span = (0.6, 0.9) if side == "right" else (0.1, 0.4)
    return {"side": side, "limits": tuple(step * round(g.level(y, *span) / step) for _ in range(3))}


def count_data(g: Grammar) -> Case:
    hidden = g.input(NORMAL(0, 1)) if g.chance(0.15) else None
    y = _response(g, g.pick(COUNTS), hidden and call("tanh", hidden))
    outputs = {
        lambda: y: 5,
        lambda: g.input(g.draw(BERNOULLI, free=1)) * y: 2,
        lambda: call("if", g.input(g.draw(BERNOULLI, free=1)), 0, y): 1,
        lambda: call("min", y, round(g.level(y, 0.7, 0.9))): 1,
        lambda: y + g.input(g.draw(g.pick(COUNTS), free=0)): 1,
        lambda: _flag(g) * y: 0.5,
    }
    output = g.weighted(outputs)()
    recording = Recording(**_censoring(g, output, 1)) if g.chance(0.1) else Recording()
    return fit_case(g, g.model(output), is_discrete=True, recording=recording)


def whole_parts(g: Grammar) -> Case:
    y = _latent(g, second=0.15)
    scaled = y * float(f"{g.rng.uniform(1, 4) / g.usual(y).std():.2g}")
    outputs = [call(head, scaled) for head in ("floor", "ceil", "round")]
    outputs.append(call(">", y, round(g.level(y), 2)))
    return fit_case(g, g.model(g.pick(outputs)), is_discrete=True)


def coarse_data(g: Grammar) -> Case:
    """Rounded, censored or both."""
    y = _latent(g, second=0.15)
    step = 2.0 ** round(np.log2(g.usual(y).std() * g.rng.uniform(0.2, 1.2)))
    rounding = {"step": step, "direction": g.pick(("nearest", "down", "up"))}
    censoring = _censoring(g, y, step)
    recording = Recording(**g.pick((rounding, rounding, censoring, censoring, rounding | censoring)))
    return fit_case(g, g.model(y), recording=recording)


def markov(g: Grammar) -> Case:
    old = g.register("previous", NORMAL(0.5, 1))
    bounded = g.pick((call("tanh", old), call(">", old, g.constant()), call("min", call("abs", old), 1.5)))

    def linear() -> Tree:
        carried = g.parameter(g.typical("probability")) * g.pick((old, old, call("abs", old), bounded))
        return carried + g.input(g.draw(LAWS[g.pick(("normal", "student_t"))], free=1))

    def queue() -> Tree:
        gap = g.input(LAWS["exponential by mean"](g.parameter(g.rng.uniform(2, 3))))
        work = g.input(LAWS["exponential by mean"](g.parameter(g.rng.uniform(0.8, 1.4))))
        return g.pick((call("max", 0, old - gap) + work, call("max", 0, old + work - gap)))

    outputs = {
        linear: 3,
        queue: 1,
        lambda: call("max", linear(), 0): 1,
        lambda: call("if", call(">", old, 0.5), y := linear(), call("max", y, 0)): 1,
        lambda: _response(g, g.pick(REGULAR), bounded): 3,
        lambda: _response(g, g.pick(COUNTS), bounded): 1,
    }
    model = g.model(g.weighted(outputs)(), initial=number(0))
    require(model.is_recursive)
    return fit_case(g, model, is_discrete=any(draw.law.is_count for draw in model.inputs.values()))


def hidden_state(g: Grammar) -> Case:
    level, memory = g.register("s", NORMAL(0, 1)), g.scalar(g.rng.uniform(0.6, 0.8), free=0.6)
    if g.chance(0.7):
        move = memory * level + g.input(NORMAL(0, g.constant()))
    else:
        move = g.input(BERNOULLI(call("if", level, memory, 0.2)))
    noise = g.input(NORMAL(0, g.parameter(g.typical("positive"))))
    output = g.pick((number(2) * level + noise, call("exp", level / 2) * noise))
    return fit_case(g, g.model(output, states={"s": State(number(0), move)}))


def two_outputs(g: Grammar) -> Case:
    first = _latent(g, second=0)
    noise = g.input(g.draw(NORMAL, free=1))
    return fit_case(g, g.model(first, g.coefficient() * call("asinh", name("x1")) + noise))


KINDS = {
    continuous: 6,
    folded: 1,
    atoms: 5,
    count_data: 4,
    whole_parts: 2,
    coarse_data: 4,
    markov: 3.5,
    hidden_state: 0.7,
    two_outputs: 0.8,
}
