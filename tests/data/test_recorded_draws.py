"""Simulated data, replicas, checks and curves that follow how the data were recorded."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import built
from zoo import model

import glrsim
from glrsim.data.options import DataSettings
from glrsim.data.reading import DataReader
from glrsim.data.survival import kaplan_meier, turnbull
from glrsim.inference.checks import check_distribution, check_independence, looks_sorted
from glrsim.likelihood.request import ProcessRequest
from glrsim.likelihood.rows.diagnosis import diagnose_rows
from glrsim.likelihood.rows.model import RowModel
from glrsim.models.process.simulation import Simulator
from glrsim.models.process.spec import ModelSpec
from glrsim.settings import validate
from glrsim.streams import Stream
from glrsim.tasks.sources import series_source

LIFE = model({"rate": 1}, {"x": "exponential(rate=rate)", "c": "exponential(rate=0.5)"}, "x")
COUNT = model({"mean": 2}, {"x": "poisson(mean=mean)"}, "x")
AR = {**model({"phi": 0.8}, {"e": "normal()"}, "phi * previous + e"), "initial": 0}
AT_RANDOM = {"right": "output >= c"}


def data_of(spec, **keys):
    settings = validate(DataSettings, keys)
    return series_source(validate(ModelSpec, spec), settings, DataReader(settings, Path()))[2].sample(
        Stream(1)
    )


def tables_of(spec, data, *values):
    process = built(spec)
    return diagnose_rows(RowModel(process, ()), np.array(values or process.values), data, Stream(2)).tables


def assert_share(found, chance):
    assert abs(np.mean(found) - chance) < 4.5 * np.sqrt(chance * (1 - chance) / np.size(found)) < 0.04


def test_truncated_rows_are_drawn_again():
    values = data_of(LIFE, simulate=4000, truncated={"below": 4}).values[0]
    assert stats.kstest(values - 4, "expon").pvalue > 0.001
    with pytest.raises(glrsim.RunError, match="almost never"):
        data_of(LIFE, simulate=10, truncated={"above": -1})


def test_each_step_of_a_truncated_series_is_drawn_again():
    values = data_of(AR, simulate=3000, truncated={"below": 0.5}).values[0]
    pit = stats.norm.sf(values[1:] - 0.8 * values[:-1]) / stats.norm.sf(0.5 - 0.8 * values[:-1])
    assert stats.kstest(pit, "uniform").pvalue > 0.001


def test_a_simulated_file_is_read_as_it_was_simulated():
    keys = {
        "rounded": {"up": 0.1},
        "censored": {"right": "output >= c", "left": "0.2 >= output and output < c"},
        "truncated": {"above": 4},
        "where": "site != 'c'",
        "weights": "n",
    }
    listed = {"covariates": {"site": list("abc") * 20, "n": [1, 2, 3, 0] * 15}, "simulate": 60}
    spec = {**LIFE, "output": "x * (1 + (site == 'b'))"}
    with pytest.raises(glrsim.InputError, match="'output <= LIMIT'"):
        data_of(spec, **keys, **listed)
    keys["censored"] = AT_RANDOM
    run = glrsim.run({"task": "simulate", "model": spec, "data": {**keys, **listed, "seed": 3}}, jobs=1)
    run.tables["data"].to_csv("data.csv", index=False)
    drawn, read = (
        data_of(spec, **keys, **listed, seed=3),
        data_of(spec, file="data.csv", column="output", **keys),
    )
    assert len(read) == 60
    assert read.censored[1].any()
    assert_array_equal([*read.observed, *read.window], [*drawn.observed, *drawn.window])
    assert_array_equal(*(list(each.covariates.values()) for each in (read, drawn)))


def test_the_bootstrap_censors_as_the_data_were_censored():
    data = data_of(LIFE, simulate=6000, censored=AT_RANDOM)
    assert_share(data.censored[1], 1 / 3)
    replica = Simulator(built(LIFE).with_values(np.array([2.0]))).like(data, Stream(3))
    assert_share(replica.censored[1], 0.5 / 2.5)
    assert stats.kstest(replica.observed.low[0] * 2.5, "expon").pvalue > 0.001
    assert (replica.observed.low <= data.observed.low)[data.censored[1]].all()


def test_the_bootstrap_keeps_a_detection_limit_a_grid_and_weights():
    keys = {"rounded": {"down": 0.5}, "censored": {"left": "output <= 0.5"}, "weights": [2000, 1500, 500, 7]}
    replica = Simulator(built(LIFE)).like(data_of(LIFE, values=[0.5, 1, 2.5, None], **keys), Stream(3))
    (low, high), seen = replica.observed, ~replica.observed.is_missing
    assert (len(replica), seen.sum(), replica.weights) == (4007, 4000, None)
    assert_share(np.isinf(low[seen]), 1 - np.exp(-1))
    assert_allclose(high[seen & np.isinf(low)], 1)
    assert_share(low[seen] == 1.5, np.exp(-1.5) - np.exp(-2))


def test_rows_with_two_ends_are_resampled_unless_they_are_a_series():
    keys = {"values": [[0, 1], [1, 3], [2, None]] * 5, "between": ["low", "high"]}
    replica = Simulator(built(LIFE)).like(data_of(LIFE, **keys), Stream(1))
    assert set(zip(*np.squeeze(replica.observed), strict=True)) == {(0, 1), (1, 3), (2, np.inf)}
    with pytest.raises(glrsim.InputError, match="Use profile"):
        glrsim.run({"model": AR, "data": keys, "fit": "phi", "intervals": "bootstrap"}, jobs=1)


def test_fits_share_a_checksum_only_if_they_share_the_recording():
    ways = [{}, {"rounded": 1}, {"rounded": {"up": 1}}, {"truncated": {"below": 1}}, {"weights": [1, 2, 4]}]
    sets = [data_of(LIFE, values=[1, 2, 3], **keys) for keys in [*ways, {"weights": [1, 1, 1]}]]
    sums = [ProcessRequest.checksum(None, data) for data in sets]
    assert (len(set(sums)), sums[0]) == (5, sums[-1])
    assert [
        ProcessRequest.count(SimpleNamespace(explained=lambda x: x.in_order(0)), data) for data in sets
    ] == [3, 3, 3, 3, 7, 3]


@pytest.mark.parametrize(
    ("spec", "keys", "wrong"),
    [
        (LIFE, {"rounded": 0.5, "censored": AT_RANDOM, "truncated": {"below": 0.25}}, 1.5),
        (COUNT, {"truncated": {"below": 1}}, 2.5),
        (AR, {"rounded": {"up": 3}}, 0.3),
        (AR, {"censored": {"left": "output <= 0"}}, 0.3),
    ],
)
def test_transforms_are_uniform_under_the_right_model_alone(spec, keys, wrong):
    data = data_of(spec, simulate=1500, **keys)
    for values, is_right in (((), True), ((wrong,), False)):
        pit = tables_of(spec, data, *values)["diagnostics"]["pit"]
        assert np.isnan(pit).mean() < 0.01
        least = min(check(pit[~np.isnan(pit)]).p_value for check in (check_distribution, check_independence))
        assert least > 0.001 if is_right else least < 1e-6


def test_a_frequency_table_is_checked_as_its_rows():
    counts = np.random.default_rng(1).multinomial(5000, stats.poisson.pmf(range(15), 2))
    tables = tables_of(COUNT, data_of(COUNT, values=list(range(15)), weights=counts.tolist()))
    assert len(pit := tables["diagnostics"]["pit"]) == 5000
    assert check_distribution(pit).p_value > 0.001
    bars = tables["frequencies"]
    assert_allclose(bars["observed"], counts[bars["at"].astype(int)] / 5000)
    assert_allclose(bars["fitted"], stats.poisson.pmf(bars["at"], 2), atol=0.005)


@pytest.mark.parametrize("censored", [AT_RANDOM, {"right": "output >= 3", "left": "output <= 0.3"}])
def test_both_survival_curves_are_the_true_one(censored):
    curves = tables_of(LIFE, data_of(LIFE, simulate=4000, censored=censored))["survival"]
    assert_allclose(curves["fitted"], np.exp(-curves["at"]), atol=0.005)
    assert np.nanmax(np.abs(curves["observed"] - np.exp(-curves["at"]))) < 0.03


def test_the_two_estimates_of_survival_agree_with_scipy():
    generator = np.random.default_rng(1)
    times, events = generator.integers(1, 20, 80).astype(float), generator.random(80) < 0.7
    exact, far = stats.ecdf(stats.CensoredData.right_censored(times, ~events)).sf, np.full(80, np.inf)
    at, chances = kaplan_meier(times, events, -far)
    assert_allclose(chances, exact.evaluate(at))
    _, stops, chances = turnbull(times + 0.5 * ~events, np.where(events, times, far), -far, far)
    assert_allclose(chances[: len(at)], exact.evaluate(stops[: len(at)]), atol=1e-4)
    entries = times * generator.random(80) * (generator.random(80) < 0.5)
    at, chances = kaplan_meier(times, np.ones(80, bool), entries)
    assert_allclose(turnbull(times, times, entries, far)[2], chances, atol=1e-4)


def test_a_sorted_file_is_told_from_a_series():
    draws = np.random.default_rng(1).normal(size=(6, 30))
    assert looks_sorted(np.sort(draws).ravel())
    assert looks_sorted(np.repeat([1.0, 0.0], 50))
    assert not looks_sorted(draws.ravel())
    assert not looks_sorted(np.cumsum(draws))
