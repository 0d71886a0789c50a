import pytest
from hypothesis import HealthCheck, settings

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
