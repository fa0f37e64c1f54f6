import os

import pytest
from hypothesis import HealthCheck, settings

from appliance.lscdb.store import Store
from tests.support.bench import Bench
from tests.support.command import Igcs

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("IGCS_EXAMPLES", 150)),
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a skip fails under CI: {report.longrepr}"
    return report


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "state") as opened:
        yield opened


@pytest.fixture
def bench(store):
    return Bench(store)


@pytest.fixture
def igcs(tmp_path):
    return Igcs(tmp_path / "cli-state")
