import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real scans and test photographs, which does not ship with the project."""
    folder = os.environ.get("MRI_LRA_TEST_DATA")
    if not folder:
        pytest.skip("MRI_LRA_TEST_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def sample_data():
    return Path(__file__).parent.parent / "sample_data"


def pytest_sessionfinish(session):
    """In CI every tool and all data are present, so a skip means that a check went missing."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("MRI_LRA_FORBID_SKIPS") and reporter.stats.get("skipped"):
        reporter.write_line("\nTests were skipped although MRI_LRA_FORBID_SKIPS is set.")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
