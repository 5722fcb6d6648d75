"""Baselines, steps, drift, lines, and the limits file."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from mri_lra import InputError
from mri_lra.phantom.judge import judge
from mri_lra.phantom.limits import Limits
from mri_lra.phantom.limits_file import read_limits
from mri_lra.phantom.measures import Measure
from mri_lra.phantom.stability.record import Stability
from mri_lra.report.phantom.charts import draw_control_chart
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


def test_a_first_measurement_is_not_judged_unless_it_has_a_fixed_limit(limits):
    first, second = judged(weekly([100, 100]))
    assert (first.verdict, first.status, second.status) == ("pass", "not judged", "pass")
    check = judged(weekly([100, 100]), limits("snr.minimum = 95"))
    assert [scan.status for scan in check] == ["pass"] * 2
    sources = check[1].check("snr").fail_source, check[1].check("snr").warn_source
    assert sources == ("site file", "default from baseline")


def test_a_collapse_under_a_new_coil_name_warns_until_it_is_explained(limits):
    old, *later = weekly([100, 38, 38, 38])
    readings = [old, *(replace(one, coil="Head_20") for one in later)]
    assert verdicts(readings) == "pwww"
    assert verdicts(readings, limits("[[service]]\ndate = 2025-01-25")) == "pwwp"
    assert verdicts([*readings, replace(old, fingerprint="both", date="2025-01-21")]) == "pwwpp"


@pytest.mark.parametrize(("by_model", "expected"), [(395, "pppp"), (340, "ppww"), (300, "ppff")])
def test_single_scans_of_version_1_go_on_without_a_false_step(by_model, expected):
    *old, third, fourth = weekly([393, 393, 335, 335], method="noise-map")
    fresh = {"noise_estimator": "spectrum", "map_snr": by_model, "diameter": 190}
    readings = [*old, replace(third, **fresh), replace(fourth, **fresh)]
    assert verdicts(readings) == expected
    assert f"The earlier estimator gives {by_model}" in judged(readings)[2].notes[0]


def test_a_collapse_that_changes_the_estimator_still_fails():
    first, second = weekly([100, 6], method="noise-map", diameter=190)
    assert verdicts([replace(first, noise_estimator="spectrum"), second]) == "pf"


def test_a_floods_uniformity_fails_against_its_baseline_only():
    first, second = weekly([100, 100], uniformity=70)
    assert verdicts([first, replace(second, uniformity=59)]) == "pf"


def test_a_spoilt_scan_joins_no_baseline():
    first, *later = weekly([60, 100, 90])
    assert verdicts([replace(first, artefacts={"zipper": 20}), *later]) == "fpf"


def test_a_fault_that_the_history_missed_does_not_pass_again():
    (stored,) = weekly([100])
    assert judge([replace(stored, artefacts={"stripes": 15})], [stored], Limits()).verdict == "fail"


def test_a_sites_limit_overrules_the_usual_warning_and_failure(limits):
    assert verdicts(weekly([100], ghosting=3.5), limits("ghosting.maximum = 4")) == "p"
    assert verdicts(weekly([100], ghosting=6), limits("ghosting.warn_maximum = 7")) == "p"


def test_a_new_release_keeps_the_line_and_is_noted():
    first, second = weekly([100, 100], made_by="0.1")
    assert "mri-lra 0.2" in judged([first, replace(second, made_by="0.2")])[-1].notes[0]


def test_one_date_for_all_gives_no_order():
    scans = judged([replace(one, date="2020-02-02") for one in weekly([100, 80, 60])])
    assert all(scan.check("snr").reference is None for scan in scans)
    assert all("order is unknown" in scan.notes[0] for scan in scans)


@pytest.mark.parametrize(("tesla", "expected"), [(1.5, "f"), (2.89, "p"), (7, "p"), (None, "p")])
def test_the_uniformity_limit_follows_the_field(tesla, expected):
    assert verdicts(weekly([100], phantom="acr", uniformity=85, field_strength=tesla)) == expected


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
        (f"[snr]\nminimum = {'9' * 400}", "too large"),
        (f"[snr]\nminimum = {'9' * 5000}", "too large"),
        ("[snr]\nbaseline = 1e308", "too large"),
        ("", "sets nothing"),
        ("version = 2", "Upgrade"),
    ],
    ids=lambda text: text[:40],
)
def test_nothing_in_the_limits_is_ignored_or_guessed(limits, text, message):
    with pytest.raises(InputError, match=rf"limits\.toml: .*{message}"):
        limits(text)


@pytest.mark.parametrize("limit", ["baseline = 393", "minimum = 360"])
@pytest.mark.parametrize(("by_model", "expected"), [(393, "w"), (350, "f"), (None, "f")])
def test_a_fixed_limit_that_the_earlier_estimator_meets_only_warns(
    limits, limit, by_model, expected
):
    readings, site = weekly([336], method="noise-map", map_snr=by_model), limits(f"[snr]\n{limit}")
    assert verdicts(readings, site) == expected
    assert ("anew" in judged(readings, site)[0].check("snr").reason) == (expected == "w")


def test_the_earlier_estimator_excuses_no_fall_from_the_lines_own_baseline(limits):
    assert verdicts(weekly([336, 290], map_snr=393), limits("[snr]\nminimum = 300")) == "pf"


def test_the_released_columns_keep_their_places():
    pytest.importorskip("pandas")
    first, second = weekly([100, 100], artefacts={"stripes": 0.0})
    result = judge([first, replace(second, uniformity=90)], [], Limits())
    columns = list(result.to_dataframe())
    assert columns[38:43] == ["made_by", "line", "verdict", "snr_verdict", "uniformity_verdict"]


def test_old_pickles_find_the_reading():
    assert pickle.loads(b"cmri_lra.phantom.records\nReading\n.") is type(weekly([1])[0])


def test_a_run_that_broke_off_warns_until_a_service(limits):
    whole = Stability(sfnr=200, snr=200, fluctuation=0.1, drift=0.1, rdc=5, volumes=118)
    runs = whole, None, replace(whole, volumes=40), replace(whole, volumes=110)
    readings = [replace(r, stability=run) for r, run in zip(weekly([100] * 4), runs, strict=True)]
    assert verdicts(readings) == "pwwp"
    assert verdicts(readings, limits("[[service]]\ndate = 2025-01-19")) == "pwpp"
    axis = Figure().subplots()
    draw_control_chart(axis, judged(readings), Measure.SPIKES)
    assert all(tick.is_integer() for tick in axis.get_yticks())
