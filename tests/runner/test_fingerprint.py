"""A changed Python function is a changed config; an unchanged one is not."""

import os
import subprocess
import sys

import pytest
from runner.toys import toy

import glrsim
from glrsim.runner.fingerprint import fingerprint


def of(source):
    namespace = {"__name__": "study"}
    exec(source, namespace)
    return fingerprint(namespace["f"])


@pytest.mark.parametrize(
    "template",
    [
        "f = lambda x: x + {}",
        "def f(x, a={}): return x + a",
        "def f(x, *, a={}): return x + a",
        "f = (lambda a: lambda x: x + a)({})",
        "a = {}\ndef f(x): return [x + a for _ in x]",
        "def g(x): return g(x - {})\ndef f(x): return g(x)",
        "import functools\nf = functools.partial(pow, {})",
        "import functools\n@functools.cache\ndef g(x): return {}\ndef f(x): return g(x)",
        "import numpy as np\na = np.zeros(5000)\na[2500] = {}\ndef f(x): return a[x]",
        "import pandas as pd\na = pd.Series([0] * 99 + [{}] + [0] * 99)\ndef f(x): return a[x]",
        "from scipy import stats\nf = stats.norm({}).cdf",
        "import numba\n@numba.njit\ndef f(x): return x + {}",
        "class F:\n  def __call__(self): return self.g()\n  def g(self): return {}\nf = F()",
        "class F:\n  def g(self): return self.a\nh = F()\nh.a = {}\nf = h.g",
        "import dataclasses\n@dataclasses.dataclass\nclass P:\n  a: int = 0\np = P({})\nf = lambda: p.a",
        "import types\nm = types.ModuleType('mine')\nm.a = {}\ndef f(x): return m.a",
        "import numpy as np\ng = np.vectorize(lambda x: x + {})\ndef f(x): return g(x)",
        "import numpy as np\ng = np.frompyfunc(lambda x: x, 1, 1)\ndef f(x): return g(np.exp(x)) + {}",
    ],
)
def test_whatever_decides_a_functions_value_counts(template):
    assert of(template.format(1)) == of("\n# moved\n" + template.format(1)) != of(template.format(2))


def test_the_fingerprint_is_the_same_in_every_process():
    code = (
        "import numpy as np\nfrom glrsim.runner.fingerprint import fingerprint\n"
        "print(fingerprint(lambda x: np.exp(x) if x in {'a', 'b', 'c', 'd'} else object()))"
    )
    outputs = {
        subprocess.check_output([sys.executable, "-c", code], env={**os.environ, "PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(outputs) == 1


def test_a_run_is_continued_only_with_the_same_function():
    glrsim.run(toy(hook=lambda unit: 1), "out", jobs=1)
    assert glrsim.run(toy(hook=lambda unit: 1), "out", jobs=1).complete
    with pytest.raises(glrsim.InputError, match=r"hook was .*<lambda>"):
        glrsim.run(toy(hook=lambda unit: 2), "out", jobs=1)
