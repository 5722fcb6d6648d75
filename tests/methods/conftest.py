import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture(scope="session")
def papers():
    return SimpleNamespace(
        **runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/papers.py"))
    )
