"""The claims of Glynn (1989), of Dorsman and Mandjes (2017), and of the paper on GLR with uniform inputs."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from glrsim.store.result import Run
from glrsim.studies import exact
from glrsim.studies.claims import (
    NOT_REPRODUCED,
    REPRODUCED,
    Claim,
    Estimate,
    about,
    below,
    cells,
    equals,
    exceeds,
    stated,
    uncheckable,
    where,
)

Judge = Callable[[Run], Iterator[Claim]]
_SAMPLES = "estimator.samples"
_RATE_TOLERANCE = 0.1
_CLAYTON_SAMPLES = (1e4, 1e5, 1e6)
_CLAYTON_TABLE = {
    "GLR": (Estimate(-0.187, 0.01), Estimate(-0.185, 0.004), Estimate(-0.181, 0.002)),
    "FDC(0.1)": (Estimate(-0.171, 0.007), Estimate(-0.177, 0.003), Estimate(-0.176, 0.002)),
    "FDC(0.01)": (Estimate(-0.155, 0.07), Estimate(-0.186, 0.02), Estimate(-0.189, 0.006)),
}


def _derivatives(run: Run) -> pd.DataFrame:
    return where(run.summary, quantity="derivative")


def _unbiased(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[~rows["estimator"].str.lower().str.startswith(("fd", "exact"))]


def against_kolmogorov(subject: str, skip: str = "") -> Judge:
    """For a finite chain, whose config has the estimator `exact`."""

    def judge(run: Run) -> Iterator[Claim]:
        for cell, own in cells(run, _derivatives(run)):
            for (label, name), rows in _unbiased(own).groupby(["estimator", "parameter"], sort=False):
                if label != skip:
                    truth = Estimate.of_row(where(own, estimator="exact", parameter=name)).value
                    yield equals(f"{subject}: {label}, in {name}{cell}", Estimate.of_row(rows), truth)

    return judge


def against_formula(subject: str, mean: Callable[[dict[str, float]], float]) -> Judge:
    """`mean` is the closed form, as a function of the model's parameters."""

    def judge(run: Run) -> Iterator[Claim]:
        parameters = run.info["config"]["model"]["parameters"]
        for row in _unbiased(_derivatives(run)).to_dict("records"):
            name, is_curve = row["parameter"], pd.notna(row["at"])
            at = row["at"] if is_curve else parameters[name]
            truth = exact.slope(lambda value: mean({**parameters, name: value}), at)  # noqa: B023
            text = f"{subject}: {row['estimator']}, in {name}" + f" at {at:g}" * is_curve
            yield equals(text, Estimate(row["estimate"], row["std_error"]), truth)

    return judge


def third_moment(p: dict[str, float]) -> float:
    return 6 / p["theta"] ** 3


def part_life(p: dict[str, float]) -> float:
    running, repair = p["scale"] * math.gamma(1 + 1 / p["shape"]), math.exp(p["mu"] + 1 / 8)
    return (running + (1 - p["scrap"]) * repair) / p["scrap"]


def customers_present(p: dict[str, float]) -> float:
    return p["arrival"] * p["scale"] * math.sqrt(math.pi) / 2 * math.erf(3 / p["scale"])


def common_numbers(run: Run) -> Iterator[Claim]:
    variances = _derivatives(run).set_index("estimator")["variance"]
    ratio = Estimate(variances["fd, independent"] / variances["fd, common"])
    yield stated(exceeds("Independent numbers have more variance than common ones: ratio", ratio, 1))


def difference_bias(run: Run) -> Iterator[Claim]:
    theta = run.info["config"]["model"]["parameters"]["theta"]
    rows = where(_derivatives(run), {"estimator.numbers": "common", "estimator.step": 0.3})
    for scheme, offsets in (("forward", (0.0, 0.3)), ("central", (-0.15, 0.15))):
        low, high = (third_moment({"theta": theta + offset}) for offset in offsets)
        ours = Estimate.of_row(where(rows, {"estimator.scheme": scheme}))
        yield equals(f"A {scheme} difference of step 0.3 has the predicted bias", ours, (high - low) / 0.3)
    rows = where(_derivatives(run), {"estimator.numbers": "independent", "estimator.scheme": "central"})
    rows = rows[rows["estimator.step"] <= 0.1]
    yield stated(
        _rate("Independent numbers: the variance grows as step^-2", rows["step"], rows["variance"], -2)
    )


def difference_rate(run: Run) -> Iterator[Claim]:
    for numbers, power, shown in (("independent", -1 / 3, "1/3"), ("common", -1 / 2, "1/2")):
        rows = where(_derivatives(run), {"estimator.numbers": numbers})
        text = f"At the best step, with {numbers} numbers, the error falls as R^(-{shown})"
        yield stated(_rate(text, rows[_SAMPLES], rows["std_error"], power), numbers == "independent")


def _rate(text: str, x: pd.Series, y: pd.Series, power: float) -> Claim:
    ours = float(np.polyfit(np.log(x.astype(float)), np.log(y.astype(float)), 1)[0])
    verdict = below("", Estimate(abs(ours - power)), _RATE_TOLERANCE).verdict
    return Claim(f"{text} (exponent within {_RATE_TOLERANCE})", verdict, ours, exact=power)


def _peaks(run: Run) -> pd.Series:
    """The paper states its ratios for the density."""
    return where(run.summary, quantity="density").groupby("estimator")["variance"].max()


def exponential_sum(run: Run) -> Iterator[Claim]:
    """At theta = 1, the density is z exp(−z) and the cdf's derivative −z² exp(−z) / 2."""
    rows = _unbiased(run.summary[np.isclose(run.summary["at"], 2)])
    truths = {"density": 2 * math.exp(-2), "cdf_derivative": -2 * math.exp(-2)}
    for (quantity, label), row in rows.groupby(["quantity", "estimator"], sort=False):
        yield equals(f"{label}: {quantity.replace('_', ' ')} at z=2", Estimate.of_row(row), truths[quantity])


def pivots_and_differences(run: Run) -> Iterator[Claim]:
    peaks = _peaks(run)
    for label, published in (("GLR-Opt", 200), ("FDC(0.1)", 10)):
        yield stated(
            about(f"Peak variance of FDC(0.01) over {label}", peaks["FDC(0.01)"] / peaks[label], published)
        )
    gain = Estimate(peaks[["GLR-1", "GLR-2"]].min() / peaks["GLR-Opt"])
    yield stated(exceeds("The mix has a lower peak variance than either pivot: ratio", gain, 1))


def conditioning(run: Run) -> Iterator[Claim]:
    peaks = _peaks(run)
    for worse, better, published in (("GLR", "CGLR", 4), ("CGLR", "CGLR-Q", 40)):
        yield stated(
            about(f"Peak variance of {worse} over {better}", peaks[worse] / peaks[better], published)
        )


def credit(run: Run) -> Iterator[Claim]:
    """A finite difference is held to the exact difference quotient, so that its bias is not a fault."""
    model, table = run.info["config"]["model"], _derivatives(run)
    if "model.copula" not in table:
        table = table.assign(**{"model.copula": model["copula"]})
    for copula, own in table.groupby("model.copula", sort=False):
        value, theta = exact.credit_value({**model, "copula": copula}), model["parameters"]["theta"]
        derivative, subject = exact.slope(value, theta), f"{model['name'].upper()}, {copula}"
        for row in own.to_dict("records"):
            label, samples, step = row["estimator"], row[_SAMPLES], row["step"]
            if samples == own[_SAMPLES].max():
                yield equals(
                    f"{subject}: {label}, m={samples:,.0f}",
                    Estimate(row["estimate"], row["std_error"]),
                    derivative if pd.isna(step) else (value(theta + step) - value(theta)) / step,
                )
        variances = where(own, {_SAMPLES: own[_SAMPLES].max()}).set_index("estimator")["variance"]
        ratios = {
            "FDC(0.01) over GLR": variances["FDC(0.01)"] / variances["GLR"],
            "FDC(0.01) over FD(0.01) all shared": variances["FDC(0.01)"] / variances["FD(0.01) all shared"],
            "the best other estimator over auto": variances.drop("auto").min() / variances["auto"],
        }
        for text, ratio in ratios.items():
            yield exceeds(f"{subject}: the variance of {text} exceeds 1", Estimate(ratio), 1)


def clayton_table(run: Run) -> Iterator[Claim]:
    for label, printed in _CLAYTON_TABLE.items():
        rows = where(_derivatives(run), {_SAMPLES: (samples := run.summary[_SAMPLES].max())}, estimator=label)
        value = dict(zip(_CLAYTON_SAMPLES, printed, strict=True)).get(samples)
        yield uncheckable(
            f"{label}, m={samples:,.0f}", "portfolio", Estimate.of_row(rows), value.value if value else None
        )
    yield from credit(run)
    variances = _derivatives(run).groupby("estimator")["variance"].last()
    ratio = variances["FDC(0.01)"] / variances["GLR"]
    verdict = REPRODUCED if 10 <= ratio <= 50 else NOT_REPRODUCED
    yield stated(Claim("FDC(0.01) has 10 to 50 times the variance of GLR", verdict, ratio))


def clayton_cells(run: Run) -> list[list[str]]:
    """Table 1 in the paper's layout, with ours under each of its rows."""
    lines = []
    for label, own in _derivatives(run).groupby("estimator", sort=False):
        if printed := _CLAYTON_TABLE.get(label):
            lines.append([f"{label}, published", *(f"{each.value:g} ± {each.error:g}" for each in printed)])
        ours = {
            row[_SAMPLES]: f"{row['estimate']:.4f} ± {row['std_error']:.2g}" for row in own.to_dict("records")
        }
        lines.append([f"{label}, ours", *(ours.get(samples, "") for samples in _CLAYTON_SAMPLES)])
    return [["", *(f"m = {samples:,.0f}" for samples in _CLAYTON_SAMPLES)], *lines]
