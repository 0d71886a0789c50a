"""The distributions that an input may have. A new one is one more entry in `continuous` or `discrete`."""

from dataclasses import replace

import sympy as sp

from glrsim.distributions.continuous import CONTINUOUS
from glrsim.distributions.discrete import DISCRETE
from glrsim.distributions.family import Family, Naming, whole_line
from glrsim.distributions.standard import NORMAL

# Laws that have a family for each use: their arguments, and how many may go without a name.
_CALLS = {
    "categorical": ("p weights logits values", 1),
    "multivariate_normal": ("mean cov sd correlation", 2),
    "truncated": ("law below above", 3),
    "resample": ("file column sheet header delimiter decimal encoding", 2),
    "compound": ("count size", 2),
    "cauchy": ("loc scale", 2),
    "half_normal": ("sd", 1),
    "dirichlet": ("alpha", 1),
}
_SIGNATURES = [
    Family(
        name,
        dict.fromkeys(arguments.split()),
        NORMAL,
        sp.S,
        None,
        whole_line,
        dict,
        Naming(unnamed, synonyms={"sd": "sigma scale"} if name == "half_normal" else {}),
    )
    for name, (arguments, unnamed) in _CALLS.items()
]


def _family_named(name: str, is_listed: bool) -> Family | None:
    return FAMILIES[name] if is_listed else FAMILIES[name].unshaped


def _listed(family: Family) -> Family:
    unshaped = family.unshaped and replace(family.unshaped, made_by=(_family_named, (family.name, False)))
    return replace(family, unshaped=unshaped, made_by=(_family_named, (family.name, True)))


FAMILIES = {family.name: _listed(family) for family in (*CONTINUOUS, *DISCRETE, *_SIGNATURES)}


def signature(name: str) -> str:
    """How a family is called, with its defaults and the alternatives to its arguments."""
    family = FAMILIES[name]
    parts = []
    for argument, default in family.defaults.items():
        others = [other for other, (target, _) in family.naming.alternatives.items() if target == argument]
        parts.append(" | ".join([argument if default is None else f"{argument}={default}", *others]))
    return f"{name}({', '.join(parts)})"
