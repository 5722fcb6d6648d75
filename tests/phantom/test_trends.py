"""Baselines, steps, drift, lines, and the limits file."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_lra import InputError
from mri_lra.phantom.judge import judge
from mri_lra.phantom.limits import Limits
from mri_lra.phantom.limits_file import read_limits
from tests.phantom.simulation import weekly

WEEKS = np.arange(52)


def judged(readings, limits=None):
    return judge(readings, [], limits or Limits()).scans


def verdicts(readings, limits=None):
    return "".join(scan.verdict[0] for scan in judged(readings, limits))


def years(count, scatter):
    return 100 * np.random.default_rng(0).normal(1, scatter, (count, 52))


@pytest.fixture
def limits(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "limits.toml").write_bytes(text.encode(encoding))
        return read_limits(tmp_path / "limits.toml")

    return read


def test_a_step_is_flagged_in_its_first_week():
    for start, year in enumerate(years(20, 0.01), 1):
        assert verdicts(weekly(year * np.where(start > WEEKS, 1, 0.9)))[start] != "p"


def test_drift_is_flagged_before_it_reaches_ten_percent():
    for start, year in enumerate(years(20, 0.015)):
        loss = 0.005 * (WEEKS - start).clip(0)
        found = np.array(list(verdicts(weekly(year * (1 - loss)))))
        assert (found[(loss > 0.03) & (loss < 0.1)] != "p").any()


def test_a_lasting_shift_too_small_for_one_week_is_drift():
    scans = judged(weekly([100] * 8 + [95] * 3 + [100]))
    assert [scan.verdict[0] for scan in scans[8:]] == list("ppwp")
    assert scans[10].check("snr").reason.startswith("drift")


def test_stable_years_raise_under_one_false_alarm():
    assert np.mean([52 - verdicts(weekly(year)).count("p") for year in years(40, 0.02)]) < 1


def test_a_bad_week_does_not_join_the_baseline():
    scans = judged(weekly([100, 100, 86, 100, 86]))
    assert [scan.verdict[0] for scan in scans] == list("ppfpf")
    assert scans[-1].check("snr").reference == 100


@given(st.permutations(weekly([100, 101, 99, 86, 100, 93])))
def test_the_order_of_arrival_changes_nothing(readings):
    assert verdicts(readings) == "pppfpw"


def test_an_old_failure_fails_a_run_only_when_it_is_new():
    readings = weekly([100, 86, 100])
    assert judge(readings, readings, Limits()).verdict == "pass"
    assert judge(readings, [], Limits(), new={readings[1].key}).verdict == "fail"
    assert judge(readings[:2], readings[:2], Limits()).verdict == "fail"
    readings[2] = replace(readings[2], protocol="Another")  # the failed line was given up
    assert judge(readings, readings, Limits()).verdict == "pass"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"settings": {"TR (s)": 1}}, "TR (s) from 0.5 to 1"),
        ({"coil": "Knee"}, "coil from Head to Knee"),
        ({"protocol": "Spine QA"}, "protocol from none to Spine QA"),
        ({"method": "noise-map"}, "SNR method from subtraction to noise-map"),
    ],
)
def test_a_change_starts_a_new_line_and_says_so(change, words):
    *old, last = weekly([100, 100, 70], settings={"TR (s)": 0.5})
    scan = judged([*old, replace(last, **change)])[-1]
    assert scan.line == 2
    assert words in scan.notes[0]
    # With the protocol unchanged, a lost comparison may itself be a fault.
    assert scan.verdict == ("warn" if "method" in change else "pass")


def test_rounding_a_renamed_station_and_new_software_keep_the_line():
    first, second = weekly([100, 70], serial="7", software="E11", settings={"bandwidth": 217})
    second = replace(second, station="MR2", software="XA30", settings={"bandwidth": 218})
    scan = judged([first, second])[-1]
    assert (scan.line, scan.verdict) == (1, "fail")
    assert "software has changed from E11" in scan.notes[0]


def test_a_missing_bottle_or_element_warns_until_a_service_is_noted(limits):
    first, *later = weekly([100] * 4, region="bottle 1", parts=3)
    readings = [first, *(replace(one, parts=2) for one in later)]
    assert verdicts(readings) == "pwww"
    assert "2 of 3" in judged(readings)[-1].check("snr").reason
    assert verdicts(readings, limits("[[service]]\ndate = 2025-01-25")) == "pwwp"


def test_a_ghost_that_passes_for_a_bottle_does_not_pass():
    first, second = weekly([100, 100])
    assert verdicts([first, replace(second, phantom="bottles", region="bottle 1", parts=2)]) == "pw"


@pytest.mark.parametrize(
    ("before", "after", "line"),
    [("QA 8ch", "QA 32ch", 2), ("QA_20250106", "QA_20250113", 1), ("QA wk1", "WIP QA wk2", 1)],
)
def test_a_channel_count_in_the_protocols_name_counts_but_a_date_does_not(before, after, line):
    first, second = weekly([100, 100], protocol=before)
    scan = judged([first, replace(second, protocol=after)])[-1]
    assert scan.line == line
    assert before in scan.notes[0]


def test_a_doubtful_snr_warns_and_does_not_join_the_baseline():
    readings = weekly([100, 105, 100])
    readings[1] = replace(readings[1], snr_doubt="rough")
    assert verdicts(readings) == "pwp"
    assert judged(readings)[-1].check("snr").reference == 100


def test_a_new_release_keeps_the_line_and_is_noted():
    first, second = weekly([100, 100], made_by="0.1")
    assert "mri-lra 0.2" in judged([first, replace(second, made_by="0.2")])[-1].notes[0]


def test_one_date_for_all_gives_no_order():
    scans = judged([replace(one, date="2020-02-02") for one in weekly([100, 80, 60])])
    assert all(scan.check("snr").reference is None for scan in scans)
    assert all("order is unknown" in scan.notes[0] for scan in scans)


@pytest.mark.parametrize(("tesla", "expected"), [(1.5, "f"), (2.89, "p"), (7, "p"), (None, "p")])
def test_the_uniformity_limit_follows_the_field(tesla, expected):
    assert verdicts(weekly([100], uniformity=85, field_strength=tesla)) == expected


def test_frequency_may_decay_but_not_jump_and_gain_is_compared_as_amplitude():
    readings = weekly([100] * 12, transmit_gain_unit="0.1 dB")
    ppm, tenths = [*range(10), 14, 15], [150] * 9 + [157, 150, 160]  # 0.7 dB is 8%, 1 dB is 12%
    readings = [
        replace(one, centre_frequency=63.87 * (1 - 1e-6 * lost), transmit_gain=gain)
        for one, lost, gain in zip(readings, ppm, tenths, strict=True)
    ]
    concerns = [[check.measure for check in scan.concerns] for scan in judged(readings)]
    assert concerns == [[]] * 10 + [["centre_frequency"], ["transmit_gain"]]


def test_a_service_starts_a_new_baseline_on_its_scanner_only(limits):
    readings, text = weekly([100, 100, 80, 80, 70]), "[[service]]\ndate = 2025-01-15\nscanner = "
    assert verdicts(readings, limits(text + '"mr*"')) == "ppppf"
    assert verdicts(readings, limits(text + '"MR2"')) == "ppfff"
    assert verdicts(readings, limits(f'snr.baseline = 110\n{text}"MR1"')) == "ffppf"


def test_rules_set_limits_and_baselines_from_a_date(limits):
    readings = weekly([100, 100, 90, 90])
    assert verdicts(readings, limits("[snr]\nwarn = 9\nfail = false")) == "ppww"
    assert verdicts(readings, limits("[snr]\nminimum = 95\nwarn = 20\nfail = 30")) == "ppff"
    rule = '[[rule]]\ncoil = "Head"\nfrom = 2025-01-27\nsnr.baseline = 90'
    assert verdicts(readings, limits(rule)) == "ppfp"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_limits_are_read_as_windows_saves_them(limits, encoding):
    typed = limits('# Für MR1\r\n[Uniformity]\r\nMin = "87.5 %"\r\n', encoding)
    assert typed == limits("uniformity.minimum = 87.5")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[uniformty]\nminimum = 80", "Write uniformity"),
        ("[uniformity]\nminimum = 87,5", "line 2"),
        ("[uniformity]\nminimum = 0.875", "written as 5, not 0.05"),
        ("[uniformity]\nmaximum = 80", "not a key of uniformity"),
        ("[snr]\nwarn = nan", "Give a number"),
        ("[snr]\nwarn = true", "Give a number"),
        ('[snr]\nminimum = "90%"', "no percentage"),
        ('[snr]\nbaseline = "1.234"', "Give a number"),
        ("[snr]\nwarn = 12\nfail = 10", "above its fail"),
        ("[snr]\nbaseline_count = 3", "not a key of snr"),
        ("snr = 5", "must be a table"),
        ('[[service]]\ndate = "01/02/2025"', "Write it as 2026-03-02"),
        ('[[service]]\nscanner = "MR1"', "has no date"),
        ("[snr]\nwarn = 12", "Give fail beside it"),
        ("", "sets nothing"),
        ("version = 2", "Upgrade"),
    ],
)
def test_nothing_in_the_limits_is_ignored_or_guessed(limits, text, message):
    with pytest.raises(InputError, match=rf"limits\.toml: .*{message}"):
        limits(text)
