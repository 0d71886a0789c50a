"""Which claims each study makes, and the table of their verdicts."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace

import pandas as pd

from glrsim.studies import derivatives, exact, least_squares, likelihood, ratings, system_times
from glrsim.studies.catalogue import MISSPECIFIED, STUDIES, SYSTEM_TIMES, TABLE_1, Study
from glrsim.studies.claims import INCONCLUSIVE, NOT_REPRODUCED, NOT_RUN, PAPER_DIFFERS, Claim, Evidence, Runs
from glrsim.studies.derivatives import against_formula, against_kolmogorov
from glrsim.studies.scales import QUICK_SCALE

COLUMNS = ["study", "claim", "published", "ours", "std_error", "exact", "verdict", "source"]

# By the config that a check starts from, which decides the study that it belongs to.
_JUDGES: dict[str, list[derivatives.Judge]] = {
    "peng2020-fig1": [likelihood.approaches_mle, likelihood.mean_trajectories, likelihood.upper_tail],
    **{f"peng2020-fig{each}": [likelihood.approaches_mle] for each in (2, 3, 4)},
    "peng2020-fig5": [likelihood.approaches_mle, likelihood.near_input_mle, likelihood.upper_tail],
    "peng2020-fig6-true": [likelihood.centred_on_truth],
    **{name: [likelihood.misspecified] for name in MISSPECIFIED},
    **{f"peng2020-fig8-{queue}": [ratings.trajectories] for queue in ("as-printed", "stable")},
    **{f"peng2020-fig8-{queue}-starts": [ratings.starts] for queue in ("as-printed", "stable")},
    "peng2020-fig8-stable-small-gain": [ratings.suitable_gain],
    "discrepancy-score-factor": [likelihood.score_factor],
    "discrepancy-sine": [likelihood.sine],
    "discrepancy-small-gain": [likelihood.small_gain],
    "glru-fig1": [derivatives.pivots_and_differences, derivatives.exponential_sum],
    "glru-fig2": [derivatives.conditioning, derivatives.exponential_sum],
    "glru-table1": [derivatives.clayton_table],
    "glru-cdo-amh": [derivatives.credit],
    "glru-bds": [derivatives.credit],
    "glynn-dtmc": [against_kolmogorov("DTMC")],
    "glynn-dtmc-timed": [against_kolmogorov("Time-varying DTMC")],
    "glynn-rare-event": [against_kolmogorov("Rare event", skip="lr")],  # plain lr never sees the event
    "glynn-ctmc": [against_kolmogorov("CTMC")],
    "glynn-ctmc-timed": [against_kolmogorov("Time-varying CTMC")],
    "glynn-semi-markov": [against_formula("Semi-Markov", derivatives.part_life)],
    "glynn-gsmp": [against_formula("GSMP", derivatives.customers_present)],
    "cls-coverage": [least_squares.limit_law],
    "cls-work": [least_squares.work],
    "dorsman-moment": [against_formula("E X³", derivatives.third_moment), derivatives.common_numbers],
    "dorsman-fd-step": [derivatives.difference_bias],
    "dorsman-fd-rate": [derivatives.difference_rate],
    "dorsman-threshold": [against_formula("P(X₁ < θX₂)", lambda p: p["theta"] / (1 + p["theta"]))],
    "dorsman-maximum": [against_formula("E max(X₁, θX₂)", lambda p: p["theta"] + 1 / (1 + p["theta"]))],
    "dorsman-compound": [
        against_formula("Compound tail", lambda p: exact.compound_tail(p["lambda"], p["theta"], 5))
    ],
    "dorsman-many-values": [against_formula("E X³ from one sample", derivatives.third_moment)],
}
CHECKS = (
    *(Evidence((config,), judge) for config, judges in _JUDGES.items() for judge in judges),
    *(Evidence((*SYSTEM_TIMES, fits), system_times.growth) for fits in MISSPECIFIED),
    *(Evidence((*TABLE_1, fits), system_times.table) for fits in MISSPECIFIED),
)


def verdict_table(runs: Runs, shortfalls: Mapping[str, str]) -> pd.DataFrame:
    """For each study that has a run. A claim ends with how its runs fall short of the paper's size."""
    rows = [
        {"study": study.name, **asdict(claim)}
        for study in STUDIES
        if runs.keys() & set(study.configs)
        for claim in _claims(study, runs, shortfalls)
    ]
    return pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[2:6], float))


def _claims(study: Study, runs: Runs, shortfalls: Mapping[str, str]) -> Iterator[Claim]:
    for check in CHECKS:
        if check.configs[0] not in study.configs:
            continue
        if missing := [name for name in check.configs if name not in runs]:
            yield Claim(f"The claims that need {missing[0]}", NOT_RUN)
            continue
        note = "; ".join(dict.fromkeys(filter(None, map(shortfalls.get, check.configs))))
        used = [runs[name] for name in check.configs]
        try:
            claims = list(check.judge(*used))
        except (KeyError, IndexError, ValueError):
            if all(run.complete for run in used):
                raise
            claims = [Claim(f"The claims that need all of {check.configs[-1]}", NOT_RUN)]
        # A fit from fewer samples than the paper's is biased, so it cannot speak against the paper.
        is_biased = QUICK_SCALE in note and any(run.info["config"]["task"] == "fit" for run in used)
        for claim in claims:
            if is_biased and claim.verdict in (NOT_REPRODUCED, PAPER_DIFFERS):
                claim = replace(claim, verdict=INCONCLUSIVE)
            yield replace(claim, claim=f"{claim.claim} [{note}]") if note else claim
