"""The laws that take whole vectors, each as single inputs and a value in terms of them."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from glrsim.distributions.arguments import require, usage
from glrsim.distributions.categories import categorical, picked
from glrsim.distributions.families import FAMILIES
from glrsim.distributions.family import Family, whole_line
from glrsim.distributions.law import Law
from glrsim.distributions.standard import NORMAL
from glrsim.errors import InputError
from glrsim.symbolic.elements import element_name
from glrsim.symbolic.nodes import symbol, written_size
from glrsim.symbolic.vectors import Value, element, length_of

Joint = tuple[list[tuple[str, Law]], Value]  # the inputs in order, and what the user's name stands for
Matrix = list[list[sp.Expr]]

MOST_CATEGORIES = 200
MOST_NORMALS = 100
_LARGEST_VALUE = 10_000  # of a category that counts as a whole number, as a sum may run over all below it
_SUM_TOLERANCE = 0.02  # lets 0.33 stand for a third
_MOST_CHAINED = 5  # elements whose laws mention those before them; the formulas double with each
_LARGEST_FACTOR = 3_000  # in parts, of one entry of a symbolic factor
_LARGEST_SIMPLIFIED = 200  # SymPy takes long to factor more
_ASYMMETRY = 1e-9


def categorical_input(name: str, given: Mapping[str, Value]) -> Joint:
    """Values that are not distinct whole numbers are looked up by a category of their own."""
    weights = _weights(given)
    values = _vector(given, "values") if "values" in given else tuple(map(sp.S, range(1, len(weights) + 1)))
    if all(x.is_Integer and 0 <= x <= _LARGEST_VALUE for x in values) and len(set(values)) == len(values):
        ordered, arguments = zip(*sorted(zip(map(int, values), weights, strict=True)), strict=True)
        return [(name, Law(categorical(ordered), arguments))], symbol(name)
    places, own = tuple(range(1, len(values) + 1)), f"K[{name}]"
    return [(own, Law(categorical(places), weights))], picked(symbol(own), places, values)


def _weights(given: Mapping[str, Value]) -> tuple[sp.Expr, ...]:
    keys = [key for key in given if key != "values"]
    if keys[1:] or not given:
        raise InputError(
            "give a categorical one of 'p', 'weights' and 'logits', as in categorical(p=[0.2, 0.5, 0.3])."
        )
    count = length_of(_vector(given, key) for key in given) or 0
    if not 2 <= count <= MOST_CATEGORIES:
        raise InputError(f"a categorical has 2 to {MOST_CATEGORIES} categories, not {count}.")
    weights = _vector(given, keys[0]) if keys else (sp.S.One,) * count
    if keys == ["p"] and (total := sp.Add(*weights)).is_number and abs(total - 1) > _SUM_TOLERANCE:
        raise InputError(f"'p' adds up to {float(total):g}. Make that 1, or call the list 'weights'.")
    return tuple(map(sp.exp, weights)) if keys == ["logits"] else weights


def _vector(given: Mapping[str, Value], key: str) -> tuple[sp.Expr, ...]:
    if not isinstance(value := given[key], tuple) or any(isinstance(each, tuple) for each in value):
        raise InputError(f"'{key}' must be a list of numbers or expressions, as in {key}=[0.2, 0.8].")
    return value


def dirichlet_vector(name: str, given: Mapping[str, Value]) -> Joint:
    """Each share but the last breaks a beta-distributed part off what the earlier ones leave."""
    require("dirichlet", given, "alpha")
    if not 2 <= len(alpha := _vector(given, "alpha")) <= MOST_CATEGORIES:
        raise InputError(f"a dirichlet has 2 to {MOST_CATEGORIES} elements, not {len(alpha)}.")
    inputs, values, rest = [], [], sp.S.One
    for k, own in enumerate(alpha[:-1], 1):
        inputs.append(
            (part := f"B[{element_name(name, k)}]", Law(FAMILIES["beta"], (own, sp.Add(*alpha[k:]))))
        )
        values.append(rest * symbol(part))
        rest *= 1 - symbol(part)
    return inputs, (*values, rest)


@cache
def _element_family() -> Family:
    """A normal element given those before it, which leave a variance of sd² × unexplained."""
    return Family(
        "multivariate_normal",
        dict.fromkeys(["mean", "sd", "unexplained"]),
        NORMAL,
        lambda s, mean, sd, unexplained: mean + sd * sp.sqrt(unexplained) * s,
        lambda x, mean, sd, unexplained: (x - mean) / (sd * sp.sqrt(unexplained)),
        whole_line,
        lambda mean, sd, unexplained: {"sd": sd, "variance given the earlier elements": unexplained},
        made_by=(_element_family, ()),
    )


def normal_vector(name: str, given: Mapping[str, Value]) -> Joint:
    """X = mean + sd U e, where the matrix is U D Uᵀ and the e are independent with the variances D."""
    if ("cov" in given) == ("correlation" in given) or {"cov", "sd"} <= given.keys():
        raise InputError(
            "give a multivariate_normal 'cov', or else 'correlation' and 'sd', as in "
            "multivariate_normal(mean=[0, 0], sd=[1, 2], correlation=0.5)."
        )
    key = "cov" if "cov" in given else "correlation"
    for each in given.keys() - {key}:
        if isinstance(given[each], tuple):
            _vector(given, each)
    if (count := length_of(given.values())) is None:
        raise InputError(
            f"give 'mean' as a list, to say how many elements there are. {usage('multivariate_normal')}"
        )
    if count > MOST_NORMALS:
        raise InputError(f"a multivariate_normal has {MOST_NORMALS} elements at most, not {count}.")
    lower, variances = _factors(_matrix(given[key], key, count), key)
    inputs, values, surprises = [], [], list[sp.Expr]()
    for k in range(count):
        mean, sd = (element(given.get(each, sp.S(default)), k) for each, default in (("mean", 0), ("sd", 1)))
        expected = mean + sp.Add(
            *(sd * weight * each for weight, each in zip(lower[k], surprises, strict=True))
        )
        is_chained = count <= _MOST_CHAINED
        own = element_name(name, k + 1) if is_chained else f"Z[{element_name(name, k + 1)}]"
        inputs.append(
            (own, Law(_element_family(), (expected if is_chained else sp.S.Zero, sd, variances[k])))
        )
        values.append(symbol(own) if is_chained else expected + symbol(own))
        surprises.append((values[-1] - expected) / sd)
    return inputs, tuple(values)


def _matrix(value: Any, key: str, count: int) -> Matrix:
    """One correlation stands for that of every pair."""
    if key == "correlation" and not isinstance(value, tuple):
        return [[sp.S.One if i == j else value for j in range(count)] for i in range(count)]
    if not isinstance(value, tuple) or not all(
        isinstance(row, tuple) and len(row) == count and not any(isinstance(x, tuple) for x in row)
        for row in value
    ):
        raise InputError(f"'{key}' must be {count} rows of {count}, written as in [[1, 0.5], [0.5, 1]].")
    for i, j in zip(*np.tril_indices(count, -1), strict=True):
        gap = value[i][j] - value[j][i]
        if gap != 0 and not (gap.is_number and abs(gap) <= _ASYMMETRY * abs(value[i][j])):
            raise InputError(
                f"'{key}' must be symmetric. Write [{i + 1}][{j + 1}] and [{j + 1}][{i + 1}] alike."
            )
    if key == "correlation" and any(row[k] != 1 for k, row in enumerate(value)):
        raise InputError("'correlation' must have 1 all along its diagonal. Call a covariance matrix 'cov'.")
    return [list(row) for row in value]


def _factors(matrix: Matrix, key: str) -> tuple[Matrix, Sequence[sp.Expr]]:
    """The entries of U below its diagonal of ones, and D."""
    count, pairs = len(matrix), {x for k, row in enumerate(matrix) for x in row[:k]}
    if count > 2 and len(pairs) == 1 and all(row[k] == 1 for k, row in enumerate(matrix)):
        return _equal_factors(pairs.pop(), count, key)
    if all(x.is_number for row in matrix for x in row) and count > _MOST_CHAINED:
        try:
            root = np.linalg.cholesky(np.array(matrix, dtype=float))
        except np.linalg.LinAlgError:
            raise _not_definite(key) from None
        rows = (root / np.diag(root)).tolist()
        return [list(map(sp.Float, row[:k])) for k, row in enumerate(rows)], list(
            map(sp.Float, np.diag(root) ** 2)
        )
    lower: Matrix = []
    variances: list[sp.Expr] = []
    for i, row in enumerate(matrix):
        lower.append(own := list[sp.Expr]())
        for j in range(i + 1):
            rest = row[j] - sp.Add(*(own[k] * lower[j][k] * variances[k] for k in range(j)))
            (own if j < i else variances).append(_small(rest / variances[j] if j < i else rest, key))
        if variances[-1].is_nonpositive:
            raise _not_definite(key)
    return lower, variances


def _equal_factors(r: sp.Expr, count: int, key: str) -> tuple[Matrix, Sequence[sp.Expr]]:
    """The same in closed form, where every pair has the correlation r."""
    if (1 - r).is_nonpositive or (1 + (count - 1) * r).is_nonpositive:
        raise _not_definite(key)
    weights = [r / (1 + k * r) for k in range(count)]
    variances = [(1 - r) * (1 + k * r) / (1 + (k - 1) * r) for k in range(count)]
    return [weights[:k] for k in range(count)], variances


def _small(entry: sp.Expr, key: str) -> sp.Expr:
    if written_size(entry) > _LARGEST_FACTOR:
        raise InputError(
            f"'{key}' has too many entries that are not numbers. Write the vector from independent normal "
            "inputs, as in loading * common + own."
        )
    is_simple = len(entry.free_symbols) == 1 and entry.is_rational_function()
    return sp.factor(entry) if is_simple and written_size(entry) <= _LARGEST_SIMPLIFIED else entry


def _not_definite(key: str) -> InputError:
    return InputError(
        f"'{key}' is not positive definite, so some element would have no variance of its own. Weaken the "
        "correlations, or write that element under 'let'."
    )
