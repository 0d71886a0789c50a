"""Rules of the package's layout."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import glrsim

ROOT = Path(glrsim.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        module: {
            name
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            if name in TREES
        }
        for module, tree in TREES.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(TREES)


RAYLEIGH = """
import math
import sympy as sp
from glrsim.distributions.families import FAMILIES
from glrsim.distributions.family import Family
from glrsim.distributions.standard import EXPONENTIAL

FAMILIES["rayleigh"] = Family(
    "rayleigh",
    {"scale": 1},
    EXPONENTIAL,
    lambda s, scale: scale * sp.sqrt(2 * s),
    lambda x, scale: (x / scale) ** 2 / 2,
    lambda scale: (sp.S.Zero, sp.oo),
    lambda scale: {"scale": scale},
)
import glrsim

law, shared = "rayleigh(scale=a)", {"parameters": {"a": 1}}
row = glrsim.fit({**shared, "inputs": {"x": law}, "output": "x"}, [1, 2, 3, 6], "a").summary.iloc[0]
assert math.isclose(row.estimate, 2.5, rel_tol=1e-5) and math.isclose(row.std_error, 0.625, rel_tol=0.01)

chain = {"kind": "semi_markov", "states": [0, 1], "initial": 0, "holding": law, **shared}
chain["transitions"] = [{"from": 0, "to": 1}]
config = {"task": "sensitivity", "model": chain, "measure": {"first_passage": "state == 1"}, "seed": 1}
for row in glrsim.run({**config, "estimator": {"name": "lr", "samples": 1e5}}, jobs=1).summary.itertuples():
    assert abs(row.estimate - math.sqrt(math.pi / 2)) < 4 * row.std_error < 0.05
"""


def test_one_new_family_serves_as_an_input_and_as_a_clock():
    subprocess.run([sys.executable, "-c", RAYLEIGH], check=True)
