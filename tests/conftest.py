import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """CI installs every driver, so there a test that misses one has failed."""
    report = yield
    if report.skipped and item.get_closest_marker("driver") and os.environ.get("CI_DRIVERS"):
        report.outcome, report.longrepr = "failed", f"a driver test was skipped: {report.longrepr}"
    return report
