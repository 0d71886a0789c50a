import pytest
from hypothesis import HealthCheck, settings

import glrsim
from glrsim.garbage import collect_garbage_rarely

collect_garbage_rarely()
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _run_in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def queue():
    return {
        "kind": "ctmc",
        "parameters": {"arrival": 0.4, "service": 0.7},
        "states": [0, 1, 2, 3, 4],
        "transitions": [
            {"to": "state + 1", "rate": "arrival", "when": "state < 4"},
            {"to": "state - 1", "rate": "service", "when": "state > 0"},
        ],
        "initial": 0,
    }


@pytest.fixture
def run():
    def run(task, model, **keys):
        result = glrsim.run({"task": task, "model": model, "seed": 1, **keys}, jobs=1)
        assert not result.failures
        return result

    return run
