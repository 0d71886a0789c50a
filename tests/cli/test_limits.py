import math
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import glrsim
from glrsim.config.models import builtin_file
from glrsim.errors import InputError
from glrsim.runner.deadline import limited_derivation
from glrsim.symbolic.expressions import read_expression
from glrsim.symbolic.nodes import symbol


def simulation(output="x", **model):
    model = {"parameters": {"a": 1}, "inputs": {"x": "normal(mean=0, sd=1)"}, "output": output, **model}
    return {"task": "simulate", "model": model, "data": {"simulate": 3}, "seed": 1}


def chain_of(step, length):
    """Listed from the last, so that each name comes before its definition."""
    return {f"v{k}": step.format(f"v{k - 1}" if k else "x") for k in reversed(range(length))}


@pytest.fixture(autouse=True)
def _known_memory(monkeypatch):
    monkeypatch.setenv("GLRSIM_MEMORY_GB", "1")


def test_a_chain_of_definitions_may_be_longer_than_the_stack():
    config = simulation("v1199 - x", let=chain_of("{} + 1", 1200))
    assert glrsim.run(config, jobs=1).tables["data"]["output"].tolist() == [1200] * 3


def test_a_model_nested_too_deeply_is_refused():
    with pytest.raises(InputError, match="nested too deeply"):
        glrsim.explain(simulation("v599", let=chain_of("max({} - a, x)", 600)))


def test_an_endless_derivation_is_stopped_in_any_thread(monkeypatch):
    monkeypatch.setenv("GLRSIM_DERIVATION_SECONDS", "0.2")

    def derive():
        with limited_derivation():
            (sum(map(symbol, "abcdefgh")) ** 14 * sum(map(symbol, "stuvwxyz")) ** 9).expand()

    with ThreadPoolExecutor(1) as pool, pytest.raises(InputError, match=r"model: .* over 0.2 s"):
        pool.submit(derive).result()


def test_time_outside_sympy_does_not_count(monkeypatch):
    monkeypatch.setenv("GLRSIM_DERIVATION_SECONDS", "0.01")
    with limited_derivation():
        end = time.process_time() + 0.25
        while time.process_time() < end:
            pass


@pytest.mark.parametrize("text", ["9^9^9^9", "exp(1e12 * log(2))", "((2*x)^1000)^1000", "1e308 * 1e308"])
def test_huge_constants_are_refused(text):
    with pytest.raises(InputError, match="constant"):
        read_expression(text, {"x": symbol("x")})


def test_repeated_squaring_does_not_keep_every_digit():
    value = read_expression("(" * 28 + "1.000000001" + ")^2" * 28, {})
    assert float(value) == pytest.approx(math.exp(2**28 * math.log1p(1e-9)), rel=1e-7)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("ar1", {"replications": 1e9}, "units of work"),
        ("ar1", {"replications": 2000, "sweep": {"data.simulate": list(range(10, 1000))}}, "units of work"),
        ("cdo", {"replications": 1000, "estimator": {"name": "glr", "samples": 1e12}}, "units of work"),
        ("lognormal_queue", {"estimator": {"name": "conditional", "samples": 1e12}}, "samples: .* memory"),
        ("lognormal_queue", {"sa": {"method": "robbins_monro", "gain": 1, "growth": 2}}, "'growth'"),
        ("modulated_queue", {"data.simulate": 1e6}, "results need .* memory"),
        ("mm1k", {"task": "simulate", "horizon": None, "data.simulate": 1e6, "replications": 99}, "memory"),
        ("hmm_rating", {"estimator.particles": 2**24}, "particles: .* memory"),
        ("exponential_sum", {"at": {"from": 0, "to": 9, "points": 1000}, "replications": 1000}, "memory"),
        ("ar1", {"model.parameters": {f"p{k}": 1 for k in range(1001)}}, "over 1,000 entries"),
    ],
)
def test_hopeless_work_is_refused_before_it_starts(name, changes, message):
    with pytest.raises(InputError, match=message):
        glrsim.explain(builtin_file(name), overrides=changes)
