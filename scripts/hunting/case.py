"""What is asked of a model, and the ways in which the question is put to glrsim."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hunting.laws import Scores
from hunting.model import Model, Points
from hunting.tree import Values

# Modest samples keep a long hunt short. The estimator is always `auto`.
SAMPLES = {"sensitivity": 2**16, "distribution": 2**13, "simulate": 2**14}
_TO_WHOLE = {"nearest": np.rint, "down": np.floor, "up": np.ceil}


class Quantity(NamedTuple):
    """A row of the summary."""

    name: str
    parameter: str = ""
    at: float | None = None

    def __str__(self) -> str:
        return (
            self.name
            + f" of {self.parameter}" * bool(self.parameter)
            + f" at {self.at}" * (self.at is not None)
        )


class Figure(NamedTuple):
    value: float
    error: float
    slack: float = 0.0  # a bound on the bias


Figures = dict[Quantity, Figure]


@dataclass(frozen=True)
class Form:
    """One way to write the model. Its output is `unit` × the plain one + `offset`."""

    model: Model
    label: str = "plain"
    unit: float = 1.0
    offset: float = 0.0
    parameter_units: Mapping[str, float] = field(default_factory=dict)

    def converted(self, value: float) -> float:
        """To the 15 digits that a file would hold."""
        return float(f"{self.unit * value + self.offset:.15g}")


@dataclass(frozen=True)
class Recording:
    """How a fit's data are written down."""

    step: float | None = None
    direction: str = "nearest"
    side: str | None = None  # of censoring
    limits: tuple[float, ...] = ()  # which the rows take in turn; multiples of `step`

    def record(self, values: Values) -> tuple[Values, Values]:
        """The recorded values, and which of them are censored."""
        if self.step:
            values = self.step * _TO_WHOLE[self.direction](values / self.step)
        if not self.side:
            return values, np.zeros(values.shape, bool)
        limits = np.resize(self.limits, values.shape)
        censored = values >= limits if self.side == "right" else values <= limits
        return np.where(censored, limits, values), censored

    def keys(self, unit: float) -> dict[str, Any]:
        keys: dict[str, Any] = {"censored": {self.side: "cut == 1"}} if self.side else {}
        if self.step:
            step = float(f"{self.step * unit:.15g}")
            keys["rounded"] = step if self.direction == "nearest" else {self.direction: step}
        return keys


@dataclass(frozen=True)
class Case:
    task: str
    model: Model
    wrt: tuple[str, ...] = ()  # the parameters to differentiate in, or to fit
    steps: int = 1
    aggregate: str = "final"
    points: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()
    widening: float = 1  # of the oracle's points, for an answer that lies far in a tail
    has_derivative: bool = True
    # Of a fit.
    subjects: int = 1
    recording: Recording = field(default_factory=Recording)
    starts: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    irregular: tuple[str, ...] = ()  # edges and thresholds, which have no standard error
    keeps_signs: bool = False  # the data cannot tell a parameter's sign, so bounds must
    is_discrete: bool = False
    # Filled in last.
    family: str = ""
    kind: str = ""
    forms: tuple[Form, ...] = ()
    seed: int = 0

    def measured(self, scores: Scores, **moved: float) -> Values:
        outputs = [step["outputs"][0] for step in self.model.simulate(scores, self.steps, **moved)]
        if self.aggregate == "final":
            return outputs[-1]
        return sum(outputs) / (self.steps if self.aggregate == "mean" else 1)

    def observations(self, points: Points, steps: int, **moved: float) -> dict[str, Values]:
        """A fit's columns, each by subject and step."""
        history = self.model.simulate(points, steps, **moved)

        def column(values: Sequence[Values]) -> Values:
            return np.stack([np.broadcast_to(each, points.size) for each in values], axis=1)

        columns = {
            f"y{index + 1}": column([step["outputs"][index] for step in history])
            for index in range(len(self.model.outputs))
        }
        columns["y1"], censored = self.recording.record(columns["y1"])
        if self.recording.side:
            columns["cut"] = censored.astype(float)
        return columns | {key: column([step[key] for step in history]) for key in self.model.covariates}

    def data(self) -> dict[str, Values]:
        """The observations that are fitted, to the 15 digits of their file: a threshold may lie on one."""
        points = Points(np.random.default_rng(self.seed), self.subjects, sobol=False)
        columns = self.observations(points, self.steps)
        return {key: np.char.mod("%.15g", each).astype(float) for key, each in columns.items()}

    def config(self, form: Form, data_file: str) -> dict[str, Any]:
        config = {"task": self.task, "model": form.model.written(), "seed": self.seed}
        if self.task == "fit":
            return config | {"data": {"file": data_file, **self.data_keys(form)}, "fit": self._free(form)}
        if self.task == "simulate":
            return config | {"data": {"simulate": SAMPLES[self.task]}}
        keys = {
            "wrt": list(self.wrt),
            "at": [form.converted(point) for point in self.points],
            "quantiles": list(self.levels),
            "estimator": {"name": "auto", "samples": SAMPLES[self.task]},
        }
        if self.model.is_recursive:
            keys |= {"horizon": self.steps, "measure": {self.aggregate: "output"}}
        return config | {key: value for key, value in keys.items() if value}

    def data_keys(self, form: Form) -> dict[str, Any]:
        columns = {"columns": ["y1", "y2"]} if len(self.model.outputs) > 1 else {"column": "y1"}
        subject = {"subject": "subject"} if self.steps > 1 and self.subjects > 1 else {}
        return columns | self.recording.keys(form.unit) | subject

    def _free(self, form: Form) -> dict[str, Any]:
        free: dict[str, Any] = {}
        for key in self.wrt:
            free[key] = {"start": float(f"{self.starts[key] * form.parameter_units.get(key, 1):.3g}")}
            if self.keeps_signs:
                free[key]["bounds"] = [0, None] if self.starts[key] > 0 else [None, 0]
            if key in self.bounds:
                free[key]["bounds"] = list(self.bounds[key])
        return free
