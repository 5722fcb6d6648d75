import re
from pathlib import Path

import pytest

from benchmarks import fit_noise
from mri_lra.noise.estimation import fitted


def test_the_search_climbs_to_the_best_value():
    def judge(values):
        return fit_noise.Score(0, 0, 0, -abs(values["A"] - 2) - abs(values["B"] - 0.5))

    moves = {name: value for name, value, _ in fit_noise.fit(judge, {"A": 1, "B": 1, "C": 1})}
    assert moves == pytest.approx({"A": 2, "B": 0.5}, rel=0.08)


def test_the_table_holds_what_the_estimate_reads_and_the_corrections_switch():
    source = "".join(path.read_text("utf-8") for path in Path(fitted.__file__).parent.glob("*.py"))
    assert set(re.findall(r"fitted\.([A-Z_]+)", source)) == set(fit_noise.table())
    assert {n for off in fit_noise.CORRECTIONS.values() for n in off} <= set(fit_noise.table())
