"""The studies, and where their configs are. This imports no numerical library."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from glrsim.errors import InputError, suggest


@dataclass(frozen=True)
class Study:
    name: str
    title: str
    configs: tuple[str, ...]
    needs: tuple[str, ...] = ()  # configs of other studies, whose results this one uses


def _study(name: str, title: str, *variants: str, needs: tuple[str, ...] = ()) -> Study:
    return Study(name, title, tuple(f"{name}-{each}".rstrip("-") for each in variants or [""]), needs)


MISSPECIFIED = ("peng2020-fig6-switching", "peng2020-fig6-first-regime")
SYSTEM_TIMES = ("peng2020-fig7-true", "peng2020-fig7-fitted")
TABLE_1 = ("peng2020-fig7-table1-true", "peng2020-fig7-table1-fitted")
STUDIES = (
    _study("peng2020-fig1", "Peng et al. (2020), Figure 1: trajectories for normal inputs"),
    _study("peng2020-fig2", "Peng et al. (2020), Figure 2: normal inputs, over data sets"),
    _study("peng2020-fig3", "Peng et al. (2020), Figure 3: a heavy-tailed input"),
    _study("peng2020-fig4", "Peng et al. (2020), Figure 4: an autoregression"),
    _study("peng2020-fig5", "Peng et al. (2020), Figure 5: trajectories for a queue"),
    _study(
        "peng2020-fig6",
        "Peng et al. (2020), Figure 6: a queue under the right and wrong models",
        *("true", "switching", "first-regime"),
    ),
    _study(
        "peng2020-fig7",
        "Peng et al. (2020), Figure 7 and Table 1: system times of fitted queues",
        *("true", "fitted", "table1-true", "table1-fitted"),
        needs=MISSPECIFIED,
    ),
    _study(
        "peng2020-fig8",
        "Peng et al. (2020), Figure 8: ratings with a hidden queue",
        *("as-printed", "stable", "stable-small-gain", "as-printed-starts", "stable-starts"),
    ),
    _study("discrepancy", "Peng et al. (2020): three faults, shown", "score-factor", "sine", "small-gain"),
    _study("glru-fig1", "GLR with uniform inputs, Figure 1: pivots and finite differences"),
    _study("glru-fig2", "GLR with uniform inputs, Figure 2: conditioning and Sobol points"),
    _study("glru-table1", "GLR with uniform inputs, Table 1: a CDO under Clayton's copula"),
    Study("glru-appendix", "GLR with uniform inputs, appendix: more contracts", ("glru-cdo-amh", "glru-bds")),
    _study(
        "glynn",
        "Glynn (1989): likelihood ratios for each class of process",
        *("dtmc", "dtmc-timed", "rare-event", "ctmc", "ctmc-timed", "semi-markov", "gsmp"),
    ),
    _study("cls", "Grid-based conditional least squares: the limit law and the work", "coverage", "work"),
    _study(
        "dorsman",
        "Dorsman and Mandjes (2017): the classical derivative estimators",
        *("moment", "fd-step", "fd-rate", "threshold", "maximum", "compound", "many-values"),
    ),
)


def select(names: Sequence[str]) -> list[str]:
    """The configs of these studies, papers (as `peng2020`) or single configs. No names select them all."""
    chosen: list[str] = []
    for name in names or [study.name for study in STUDIES]:
        studies = [study for study in STUDIES if f"{study.name}-".startswith(f"{name}-")]
        if studies:
            chosen += [config for study in studies for config in (*study.needs, *study.configs)]
        elif any(name in study.configs for study in STUDIES):
            chosen.append(name)
        else:
            raise InputError(f"unknown study '{name}'. {suggest(name, [study.name for study in STUDIES])}")
    return list(dict.fromkeys(chosen))


def config_file(name: str) -> Path:
    """A wheel holds the configs in this package, and a checkout at its top."""
    package = Path(__file__).parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parents[1] / "configs"
    return folder / f"{name}.yaml"
