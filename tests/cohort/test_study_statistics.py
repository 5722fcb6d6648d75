"""A study's comparisons, on numbers whose true ratio is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from mri_lra.cohort.study.comparison import Observation, compare

TRUST = ("subtraction", "noise-map", "air-sd")


def seen(level, values, **more):
    return [
        Observation(line=2 + unit, level=level, unit=str(unit), roi="r", snr={TRUST[0]: v}, **more)
        for unit, v in enumerate(values)
    ]


def compared(observations, paired=True, levels="ab"):
    found, notices = compare(observations, levels, paired, TRUST)
    return found, [notice.code for notice in notices]


@pytest.mark.parametrize(
    ("paired", "sizes"), [(True, (3, 3)), (True, (12, 12)), (False, (5, 5)), (False, (20, 5))]
)
def test_the_interval_covers_the_true_ratio(paired, sizes):
    rng, covered = np.random.default_rng(0), []
    for _ in range(2000):
        first, later = (rng.lognormal(3, 0.15, size) for size in sizes)
        # The later level scatters more, which a pooled variance would get wrong.
        later = 0.8 * (first if paired else later) * rng.lognormal(0, 0.2, sizes[1])
        (one,), _ = compared(seen("a", first) + seen("b", later), paired)
        covered.append(one.ci_low < 0.8 < one.ci_high)
    print(f"paired={paired} {sizes}: {np.mean(covered):.1%}")  # noqa: T201 - the guide quotes it
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize("paired", [True, False])
def test_it_agrees_with_scipy(paired):
    rng = np.random.default_rng(1)
    first, later = rng.normal(3, 0.1, 12), rng.normal(3.2, 0.3, 12 if paired else 5)
    (one,), _ = compared(seen("a", np.exp(first)) + seen("b", np.exp(later))[::-1], paired)
    test = (
        stats.ttest_rel(later, first) if paired else stats.ttest_ind(later, first, equal_var=False)
    )
    assert (one.ci_low, one.ci_high) == pytest.approx(np.exp(test.confidence_interval()))
    assert one.ratio == pytest.approx(np.exp(later.mean() - first.mean()))
    assert one.n == (12 if paired else 17)


def test_a_subject_counts_once_and_leftovers_are_told():
    (one,), codes = compared(seen("a", [10, 10, 99]) + seen("b", [10, 5]) + seen("b", [40]))
    assert (one.n, one.unpaired, codes) == (2, 1, ["unpaired"])
    assert one.ratio == pytest.approx(1)


def test_all_levels_fall_back_on_the_method_that_all_share():
    both = seen("a", [1, 1]) + seen("b", [1, 1])
    both = [replace(o, snr={"subtraction": 99, "noise-map": 10 + i}) for i, o in enumerate(both)]
    lone = [replace(o, snr={"noise-map": 20, "air-sd": 5}) for o in seen("c", [1, 1])]
    found, codes = compared(both + lone, levels="abc")
    assert ([one.method for one in found], codes) == (["noise-map"] * 2, ["method-shared"])
    assert found[0].ratio == pytest.approx((12 * 13 / 110) ** 0.5)


def test_a_leftover_does_not_lower_the_method():
    leftover = replace(seen("a", [1])[0], unit="other", snr={"noise-map": 5})
    (one,), _ = compared([*seen("a", [10, 11]), *seen("b", [8, 9]), leftover])
    assert one.method == "subtraction"


def test_echoes_are_not_pooled():
    first = seen("a", [10, 20], stacks=2) + seen("b", [20, 41], stacks=2)
    second = seen("a", [4, 8], stack=2, stacks=2) + seen("b", [2, 4.1], stack=2, stacks=2)
    found, _ = compared(first + second)
    assert [(one.stack, one.n, round(one.ratio, 1)) for one in found] == [(1, 2, 2), (2, 2, 0.5)]


@pytest.mark.parametrize(
    ("later", "has_ratio", "words"),
    [
        (seen("b", [8]), True, "needs 2 pairs"),
        (seen("b", [10, 12]), True, "no scatter"),
        ([], False, "no subject at both"),
        (seen("b", [8, 9], stacks=2), False, "number of stacks"),
        ([replace(o, snr={"air-sd": 5}) for o in seen("b", [8, 9])], False, "share no method"),
    ],
)
def test_a_null_has_its_reason(later, has_ratio, words):
    (one,), codes = compared(seen("a", [10, 12]) + later)
    assert (one.ratio is not None, one.ci_low, one.ci_high) == (has_ratio, None, None)
    assert words in one.reason
    assert ("no-interval" if has_ratio else "no-ratio") in codes
