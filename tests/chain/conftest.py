import pytest

import glrsim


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
