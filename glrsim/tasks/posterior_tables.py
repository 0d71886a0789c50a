"""The tables of a posterior: what each chain stores, and what they say together."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glrsim.arrays import Floats
from glrsim.errors import listing
from glrsim.inference.derived import Derived
from glrsim.inference.posterior.population import Population
from glrsim.inference.posterior.sampler import Sample
from glrsim.prediction.laws import of_draws
from glrsim.tasks.base import Columns, Tables, columns

VALUE = "parameter."  # before a parameter's name, where that could be taken for another column's
_LABELS = ("chain", "draw", "estimator", "replication")
_RHAT = 1.01  # as Vehtari et al. (2021) advise
_DISAGREEMENT = 4  # times the error that each chain claims, and at least its aim


def chain_tables(found: Sample, draws: Floats, names: Sequence[str]) -> dict[str, Columns]:
    def by_name(table: Floats) -> Columns:
        return {VALUE + name: np.ascontiguousarray(x) for name, x in zip(names, table.T, strict=True)}

    population = found.population
    figures = {
        "method": found.method,
        "is_markov": population.is_markov,
        "log_evidence": float(found.log_mass),
        "log_evidence_error": float(found.log_mass_error),
        "likelihood_error": found.likelihood_error,
    }
    return {
        "chains": columns([figures]),
        "particles": {
            "group": population.groups,
            "log_weight": population.log_weights,
            **by_name(population.parameters),
        },
        "draws": {"draw": np.arange(1, len(draws) + 1), **by_name(draws)},
    }


def stored_sample(figures: Mapping[Any, Any], particles: pd.DataFrame, names: Sequence[str]) -> Sample:
    """From one chain's rows of `chains` and `particles`."""
    population = Population(
        particles[[VALUE + x for x in names]].to_numpy(float),
        particles["log_weight"].to_numpy(float),
        particles["group"].to_numpy(int),
        bool(figures["is_markov"]),
    )
    return Sample(
        population,
        *(figures[x] for x in ("log_evidence", "log_evidence_error", "method", "likelihood_error")),
    )


def draw_column(name: str) -> str:
    return VALUE + name if name in _LABELS else name


def plain_draws(draws: pd.DataFrame) -> pd.DataFrame:
    """With the parameters' own names, and without the columns that tell nothing apart."""
    idle = [x for x in ("estimator", "replication") if draws[x].nunique() == 1]
    return draws.drop(columns=idle).rename(
        columns=lambda x: draw_column(x.removeprefix(VALUE)) if x.startswith(VALUE) else x
    )


def central(draws: Floats) -> Floats:
    """The draw that is nearest to the others, which unlike their mean lies within some mode."""
    ranks = draws.argsort(0).argsort(0) - (len(draws) - 1) / 2
    return draws[np.square(ranks).sum(1).argmin()]


def posterior_tables(
    tables: Tables, names: Sequence[str], derived: Derived, truth: Mapping[str, float], settings: Any
) -> tuple[Tables, list[str]]:
    """With `replications` as a fit has it, and the warnings."""
    rows, warnings, keys = [], list[str](), ["estimator", "replication"]
    particles, draws = (tables[x].groupby(keys, sort=False) for x in ("particles", "draws"))
    truth = {**truth, **derived.true_values(truth)}
    for key, chains in tables["chains"].groupby(keys, sort=False):
        own, figures = particles.get_group(key), chains.to_dict("records")
        samples = [stored_sample(x, own[own["part"] == x["part"]], names) for x in figures]
        table = draws.get_group(key)[[VALUE + x for x in names]].to_numpy(float)
        found, doubts = _estimates(samples, table, names, derived, settings)
        shared = dict(zip(keys, key, strict=True)) | {
            "part": 0,
            "seconds": chains["seconds"].sum(),
            "converged": not doubts and len(chains) == settings.chains,
            "samples": int(chains["evaluations"].sum()),
            "observations": figures[0]["observations"],
            "offset": np.nan,
            "data_checksum": f"sha256:{figures[0]['data_checksum'][:16]}",
        }
        rows += [{**row, **shared, "truth": truth.get(row["parameter"], np.nan)} for row in found]
        warnings += doubts
        if undefined := listing(x["parameter"] for x in found if x["parameter"] and np.isnan(x["estimate"])):
            warnings.append(
                f"{undefined} has no mean, as its tails are too heavy or it is undefined for some draws."
            )
    numbered = {x: tables[x].assign(chain=tables[x]["part"]) for x in ("chains", "particles", "draws")}
    numbered = {name: x[list(dict.fromkeys([*keys, "chain", *x]))] for name, x in numbered.items()}
    numbered["particles"] = numbered["particles"].query("replication == 1")
    return {**tables, **numbered, "replications": pd.DataFrame(rows)}, list(dict.fromkeys(warnings))


@np.errstate(all="ignore")
def _estimates(
    samples: Sequence[Sample], draws: Floats, names: Sequence[str], derived: Derived, settings: Any
) -> tuple[list[dict[str, Any]], list[str]]:
    from arviz_stats.base import array_stats  # slow to import

    count, populations = len(samples), [each.population for each in samples]
    values = [derived.beside(each.parameters) for each in populations]
    whole, table, draws = Population.pooled(populations), np.vstack(values), derived.beside(draws)
    means, spreads, errors = whole.moments(table)
    between = np.std([x.weights @ y for x, y in zip(populations, values, strict=True)], 0, ddof=1) / np.sqrt(
        count
    )
    has_mean = np.isfinite(of_draws(draws.T, None, 1, settings.level)[0] + means)
    is_apart = has_mean & (between > np.maximum(_DISAGREEMENT * errors, settings.precision * spreads))
    errors = np.hypot(
        np.where(is_apart, between, errors),
        spreads * np.mean([x.likelihood_error for x in samples]) / np.sqrt(count),
    )
    rhat = (
        np.ravel(array_stats.rhat(draws.T.reshape(draws.shape[1], count, -1)))
        if count > 1
        else np.nan * means
    )
    ends = whole.quantiles(table, [0.5 - settings.level / 2, 0.5 + settings.level / 2])
    figures = {
        "quantity": ["posterior"] * len(names) + ["derived"] * len(derived.exprs),
        "parameter": [*names, *derived.exprs],
        **{name: np.where(has_mean, x, np.nan) for name, x in (("estimate", means), ("std_error", spreads))},
        **dict(zip(("ci_low", "ci_high"), np.where(np.isnan(table).any(0), np.nan, ends), strict=True)),
        "mc_error": np.where(has_mean, errors, np.nan),
        "r_hat": rhat,
    }
    rows, doubts, own = (
        [dict(zip(figures, x, strict=True)) for x in zip(*figures.values(), strict=True)],
        [],
        slice(len(names)),
    )
    if apart := listing(np.array(names)[(is_apart | (rhat > _RHAT + 4 / settings.draws))[own]]):
        doubts.append(
            f"the chains disagree on {apart}, so some have missed a mode or a tail. Narrow the prior, or "
            "bound the parameters to one mode."
        )
    elif rough := listing(np.array(names)[(has_mean & (errors > settings.precision * spreads))[own]]):
        doubts.append(
            f"the simulation error of {rough} stays above {settings.precision:.1%} of its spread. Raise "
            "'chains', or allow a larger 'precision'."
        )
    if np.isfinite(logs := np.array([each.log_mass for each in samples])).all():
        error = max(
            np.linalg.norm([x.log_mass_error for x in samples]) / count,
            np.nan_to_num(logs.std(ddof=1)) / np.sqrt(count),
        )
        evidence = {
            "quantity": "log_evidence",
            "parameter": None,
            "estimate": special.logsumexp(logs) - np.log(count),
        }
        rows.append(evidence | dict.fromkeys(("std_error", "mc_error"), error))
    return rows, doubts
