"""Reads a law from its parsed call."""

from collections.abc import Mapping

import sympy as sp

from glrsim.compile.codegen import vectorised
from glrsim.data.files.options import FileSettings
from glrsim.distributions.arguments import in_order, named_nodes, require
from glrsim.distributions.categories import resampled
from glrsim.distributions.compound import compound_family
from glrsim.distributions.discrete import by_log_odds
from glrsim.distributions.families import FAMILIES
from glrsim.distributions.joint import Joint, categorical_input, dirichlet_vector, normal_vector
from glrsim.distributions.law import Law
from glrsim.distributions.sample_files import read_column
from glrsim.distributions.truncation import through_quantiles, truncated
from glrsim.errors import InputError, listing, suggest
from glrsim.settings import validate
from glrsim.symbolic.expressions import FUNCTIONS, Scope, translate, translate_value
from glrsim.symbolic.nodes import symbol
from glrsim.symbolic.special import log_odds, logit_of
from glrsim.symbolic.syntax import Call, Literal, Node, Text

_COUNTS = [*(name for name, family in FAMILIES.items() if family.log_mass), "categorical"]
_JOINT = {
    "categorical": categorical_input,
    "multivariate_normal": normal_vector,
    "dirichlet": dirichlet_vector,
}
_WHOLE_DIGITS = 9  # to which a computed argument must be a whole number


def is_law(node: Node) -> bool:
    """Whether the expression is a call of a distribution. `logistic(x)` is the function."""
    if not isinstance(node, Call) or node.name not in FAMILIES:
        return False
    return node.name not in FUNCTIONS or bool(node.keywords) or len(node.arguments) != 1


def read_law(node: Node, scope: Scope) -> Law:
    """Raises InputError with the law's signature if the call is wrong."""
    if isinstance(node, Call) and node.name not in FAMILIES:
        raise InputError(f"unknown distribution '{node.name}'. {suggest(node.name, FAMILIES)}")
    if not isinstance(node, Call) or not is_law(node):
        example = "logistic(loc=0, scale=1)" if isinstance(node, Call) else "normal(mean=0, sd=1)"
        raise InputError(f"expected a distribution, such as {example}. Formulas belong under 'let'.")
    if node.name in _JOINT:
        return _single(node, scope)
    given = named_nodes(node)
    if node.name == "compound":
        return _read_compound(given, scope)
    if node.name == "truncated":
        return _read_truncated(given, scope)
    if node.name == "resample":
        return _read_resample(given)
    values = {name: translate(argument, scope) for name, argument in given.items()}
    if node.name == "cauchy":
        return Law(FAMILIES["student_t"], in_order("student_t", {"df": sp.S.One, **values}))
    if node.name == "half_normal":
        return truncated(Law(FAMILIES["normal"], in_order("normal", values)), sp.S.Zero, None)
    return Law(FAMILIES[node.name], in_order(node.name, values))


def read_joint(name: str, node: Node, scope: Scope) -> Joint | None:
    """For a law that takes whole vectors: the inputs to draw, and what `name` stands for."""
    if not isinstance(node, Call) or not _takes_vectors(node):
        return None
    if node.name not in _JOINT:
        return [(name, read_law(node, scope))], symbol(name)
    given = {key: translate_value(argument, scope) for key, argument in named_nodes(node).items()}
    return _JOINT[node.name](name, given)


def _takes_vectors(node: Node) -> bool:
    if not isinstance(node, Call) or not is_law(node):
        return False
    return node.name in _JOINT or any(map(_takes_vectors, (*node.arguments, *dict(node.keywords).values())))


def _single(node: Call, scope: Scope) -> Law:
    inputs, value = read_joint("[inner]", node, scope) or ([], ())
    if value == symbol("[inner]"):
        return inputs[0][1]
    if node.name == "categorical":
        raise InputError(
            "here the 'values' of a categorical must be distinct whole numbers from 0 to 10,000. Count them "
            "in a unit, and multiply the result by it."
        )
    raise InputError(f"a {node.name} is a vector, and cannot stand here. Give it an input of its own.")


def _read_compound(given: Mapping[str, Node], scope: Scope) -> Law:
    require("compound", given, "count", "size")
    if not all(isinstance(each, Call) for each in given.values()):
        raise InputError(
            "write both laws in place, as in compound(count=poisson(mean=3), size=exponential(rate=1))."
        )
    count, size = read_law(given["count"], scope), read_law(given["size"], scope)
    if not count.family.log_mass:
        raise InputError(f"the count of a compound must be a whole number. Choose from: {listing(_COUNTS)}.")
    if size.parts:
        raise InputError("the size of a compound cannot be a compound. Choose another distribution.")
    return Law(compound_family(count.family, size.family), (*count.arguments, *size.arguments))


def _read_truncated(given: Mapping[str, Node], scope: Scope) -> Law:
    if not isinstance(given.get("law"), Call) or len(given) < 2:
        raise InputError(
            "write the law in place, and its limits, as in truncated(normal(mean=1), below=0, above=5)."
        )
    below, above = (translate(given[end], scope) if end in given else None for end in ("below", "above"))
    return truncated(read_law(given["law"], scope), below, above)


def _read_resample(given: Mapping[str, Node]) -> Law:
    require("resample", given, "file")
    words: dict[str, object] = {}
    for key, node in given.items():
        if not isinstance(node, Text | Literal):
            raise InputError(f"put '{key}' in quotes, as in resample(file='waits.csv', column='wait').")
        is_line = key == "header" and node.text.isdigit()
        words[key] = int(node.text) or False if is_line else node.text
    column = words.pop("column", None)
    try:
        settings = validate(FileSettings, words)
    except InputError as error:
        raise InputError(f"'{listing(error.key)}' of resample: {error.message}") from None
    return Law(resampled(read_column(settings, None if column is None else str(column))), ())


def checked(law: Law, parameters: Mapping[str, float]) -> Law:
    """The law in the form that an input draws. Raises InputError for an invalid argument."""
    known = {each for each in law.free_symbols if each.name in parameters}
    name = "compound" if law.parts else law.name
    for argument, expr in law.named_arguments.items() if law.parts else ():
        if expr.free_symbols - known:
            raise InputError(f"'{argument}' of {name} may depend on parameters only.")

    def at_start(expr: sp.Expr) -> float | None:
        if not expr.free_symbols <= known:
            return None
        own = sorted(expr.free_symbols, key=str)
        return float(vectorised([expr], own)([parameters[each.name] for each in own])[0])

    for argument in law.family.whole:
        if (value := at_start(law.named_arguments[argument])) is not None and round(value, _WHOLE_DIGITS) % 1:
            raise InputError(f"'{argument}' of {name} must be a whole number, and is {value:g}.")
    for argument, expr in law.positive.items():
        if (value := at_start(expr)) is not None and not 0 < value < float("inf"):
            raise InputError(f"'{argument}' of {name} must be above 0, and is {value:g}.")
    return _drawn_form(law, any(each.name not in parameters for each in sp.Tuple(*law.shape).free_symbols))


def _drawn_form(law: Law, shape_varies: bool) -> Law:
    """A standard variable is drawn before a step, so its shape can hold nothing but parameters."""
    family = law.family
    if shape_varies or family.shape_of:  # a blend would keep IPA from every argument in it
        return Law(family.unshaped or through_quantiles(family, False, False), law.arguments)
    if law.name in ("binomial", "geometric") and (logit := log_odds(law.arguments[-1])) is not None:
        return Law(by_log_odds(family), (*law.arguments[:-1], logit))
    if law.name == "bernoulli" and (logit := logit_of(law.arguments[0])) is not None:
        return Law(family, (1 / (1 + sp.exp(-logit)),))  # exp(x) / (1 + exp(x)) would overflow
    return law
