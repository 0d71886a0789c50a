"""Moments, parts, targets and memory."""

import tracemalloc

import numpy as np
import pytest
from gradients.cases import CASES, EXP, UNIFORM, Case, Phi, build, derivatives, tables
from hypothesis import given
from hypothesis import strategies as st

import glrsim
from glrsim.gradients.options import SamplingSettings
from glrsim.gradients.sample_size import whole_design
from glrsim.numerics.averaging import Design, Integrand, average, chunks
from glrsim.numerics.moments import Moments
from glrsim.streams import Stream
from glrsim.tasks.sampling import part_count, part_design

VALUES = st.lists(st.floats(-100, 100), min_size=1, max_size=30)


@given(VALUES, VALUES)
def test_moments_merge_as_their_samples_do(first, second):
    both = np.array([first + second])
    merged = Moments.of(np.array([first])) + Moments.of(np.array([second]))
    summed = Moments.from_sums(both.size, *((both**k).sum(1) for k in (1, 2, 3, 4)))
    for found in (merged, summed):
        assert found.mean == pytest.approx(both.mean(), abs=1e-9)
        for k, central in enumerate((found.m2, found.m3, found.m4), start=2):
            assert central == pytest.approx(((both - both.mean()) ** k).sum(), abs=1e-11 * 100**k)


@given(st.integers(2, 10**7), st.sampled_from(["random", "sobol"]), st.integers(10**4, 10**6))
def test_parts_add_up_to_the_whole(samples, sampler, size):
    settings = SamplingSettings(name="any", samples=samples, sampler=sampler)
    parts = [part_design(settings, part, size) for part in range(part_count(settings, size))]
    assert (
        samples <= sum(part.samples for part in parts) == whole_design(settings).samples <= 1.04 * samples + 1
    )
    assert all(part.points and bool(part.scrambles) == (sampler == "sobol") for part in parts)


def test_a_net_is_whole_across_its_chunks():
    points = np.hstack([chunk.uniforms for chunk in chunks(3, 1024, True, Stream(1), most=100)])
    assert abs(np.sort(points) - np.linspace(0, 1, 1024)).max() < 3 / 1024


def test_sobol_errors_hold_where_a_jump_lies_near_the_edge_of_a_stratum():
    edges = (np.arange(20, 220) + 0.005)[:, None] / 256
    integrand = Integrand(lambda chunk: 1.0 * (chunk.uniforms < edges), 1)
    found = average(integrand, Design(256, 32), Stream(1))
    assert (abs(found.estimate - edges[:, 0]) < 5 * found.std_error).all()
    assert found.std_error.max() < 1e-3


def test_sobol_intervals_cover_the_mean_of_an_unbounded_sample():
    """Each of 600 dimensions is a repeat, as each has a scramble and a shift of its own."""
    found = average(Integrand(lambda chunk: np.log(chunk.uniforms) ** 2, 600), Design(256, 32), Stream(1))
    below, above = found.reach(0.95)
    miss = (2 - found.estimate) / found.std_error
    assert 0.93 <= ((-below <= miss) & (miss <= above)).mean() <= 0.98


def test_an_event_never_seen_has_no_error_but_a_zero_by_derivation_has():
    entry = {"name": "lr", "samples": 1_000}
    unseen = tables(Case({"x": "exponential(rate=t)"}, "x > 30", 1, Phi, "").config(entry))
    for name in ("summary", "replications"):
        assert unseen[name][["std_error", "ci_low", "ci_high", "variance"]].isna().all(axis=None)
    idle = tables(Case({"x": EXP}, "x", 1, Phi, "").config(entry))
    assert derivatives(idle["summary"])[["estimate", "std_error"]].to_numpy().tolist() == [[0, 0]]
    assert "warnings" not in idle


def test_only_a_variance_that_a_few_samples_carry_is_flagged():
    def values(chunk):
        (u,) = chunk.uniforms
        return np.array([u, np.log(u), u < 0.001, np.full_like(u, 0.1), 1 / u, u < 9e-5])

    runs = [average(Integrand(values, 1), Design(50_000), Stream(seed)) for seed in range(40)]
    shares = np.mean([run.samples.dominated for run in runs], axis=0)
    assert (shares[:4] == 0).all()
    assert (shares[4:] >= 0.9).all()


def test_a_run_warns_of_an_infinite_variance_and_of_an_event_never_seen():
    def warnings(inputs, output, t):
        found = tables(Case(inputs, output, t, Phi, "").config({"name": "lr", "samples": 50_000}))
        return " ".join(found["warnings"]["message"]) if "warnings" in found else ""

    assert "a few samples carry" in warnings({"x": "exponential(rate=t)"}, "exp(x)", 1.1)
    assert "too rare" in warnings({"x": "exponential(rate=t)"}, "x > 30", 1)
    assert not warnings({"x": "exponential(rate=t)", "u": UNIFORM, "y": EXP}, "x * u > y", 1)


@pytest.mark.parametrize(("sampler", "target"), [("random", 1e-3), ("sobol", 5e-5)])
def test_a_target_error_is_met_without_waste(sampler, target):
    entry = {"name": "glr", "target_error": target, "sampler": sampler}
    summary = tables(CASES["threshold"].config(entry))["summary"]
    assert target / (1.2 if sampler == "random" else 8) < summary["std_error"].max() <= target
    assert abs(derivatives(summary)["estimate"].item() - 0.16) < 4 * target


def test_a_target_out_of_reach_is_reported():
    found = tables(CASES["threshold"].config({"name": "glr", "target_error": 1e-5, "max_samples": 50_000}))
    assert (found["summary"]["samples"] == 50_000).all()
    assert "above the target" in found["warnings"]["message"].item()


def test_parts_pool_into_one_row():
    config = CASES["independent steps"].config(
        {"name": "lr", "samples": 40_001}, horizon=1_000, measure={"final": "x"}
    )
    assert len(build(config).units()) == 3
    (row,) = derivatives(tables(config)["summary"]).itertuples()
    assert row.samples == 40_001
    assert row.variance == pytest.approx(2 + 0.3**2, rel=0.1)
    assert row.variance_time == pytest.approx(row.std_error**2 * row.seconds)


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_memory_is_flat_in_the_samples(sampler):
    integrand = build(CASES["threshold"].config("glr")).plans["glr"].readings.integrand()

    def peak(points):
        tracemalloc.start()
        average(integrand, Design(points, 2 * (sampler == "sobol")), Stream(1))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    average(integrand, Design(2, 2), Stream(1))  # imports and tables
    assert peak(2**21) < 1.2 * peak(2**16) < 10e6


def test_an_event_that_every_sample_hits_has_no_error_either():
    model = {"parameters": {"t": 1}, "inputs": {"x": "exponential(rate=t)"}, "output": "x < 30"}
    config = {"task": "sensitivity", "model": model, "estimator": {"name": "lr", "samples": 1000}, "seed": 1}
    result = glrsim.run(config)
    assert np.isnan(result.summary["std_error"][0])
    assert "every sample of the mean was 1" in result.warnings[0]
