"""Which repeats of a position are time points, and which are stacks of their own."""

import numpy as np
import pytest

from tests.io import builders as make
from tests.io import scanners
from tests.io.scanners import only, stacks, tagged
from tests.notices import codes

SERIES = make.noisy((12, 10, 3, 4))


def assert_volumes(found, expected):
    assert list(found) == list(expected)
    for name, volumes in expected.items():
        np.testing.assert_array_equal(found[name].data, SERIES[..., volumes])


@pytest.mark.parametrize(
    ("block", "offset"), [(scanners.SIEMENS_TEXT, 0x0F), (scanners.XA_IMAGE, 0x4F)]
)
def test_each_named_coil_element_is_a_stack(block, offset):
    names = ["H1", "H2", "H12", "HEA;HEP"]
    found = stacks(tagged(make.classic(SERIES), block, offset, "LO", lambda n: names[n // 3]))
    assert_volumes(found, {"5_t1_cH1": 0, "5_t1_cH2": 1, "5_t1_cH12": 2, "5_t1_combined": 3})
    elements = [scan.acquisition.get("CoilElement") for scan in found.values()]
    assert elements == ["H1", "H2", "H12", None]


@pytest.mark.parametrize("xa", [False, True])
def test_channels_with_one_name_are_told_by_their_number(xa):
    def indices(n):
        text = f"{n // 3 % 2 + 11}_1_1_1_1_1_1_1_1_1_1_1_67"
        return text if xa else scanners.csa(EchoLinePosition=[5], ICE_Dims=[text])

    place = (scanners.XA_IMAGE, 0x06, "LO") if xa else (scanners.SIEMENS_CSA, 0x10, "OB")
    found = stacks(tagged(make.classic(SERIES, ReceiveCoilName="Head_32"), *place, indices))
    assert_volumes(found, {"5_t1_c11": [0, 2], "5_t1_c12": [1, 3]})
    assert found["5_t1_c12"].acquisition["CoilElement"] == "12"


def test_a_coil_or_flip_angle_that_changes_along_the_slices_divides_nothing():
    datasets = tagged(
        make.classic(SERIES), scanners.SIEMENS_TEXT, 0x0F, "LO", lambda n: f"S{n % 3}"
    )
    for n, dataset in enumerate(datasets):
        dataset.FlipAngle = 120 + n % 3
    scan = only(datasets)
    np.testing.assert_array_equal(scan.data, SERIES)
    assert "CoilElement" not in scan.acquisition


@pytest.mark.parametrize(
    ("key", "values", "names", "unit"),
    [
        ("FlipAngle", (2.5, 15), ("fa2p5", "fa15"), 1),
        ("RepetitionTime", (20, 100), ("tr20", "tr100"), 1000),
        ("InversionTime", (50, 400), ("ti50", "ti400"), 1000),
        ("EchoTime", (5, 10), ("e1", "e2"), 1000),
    ],
)
def test_each_weighting_is_a_stack_that_carries_its_value(key, values, names, unit):
    datasets = make.classic(SERIES)
    for n, dataset in enumerate(datasets):
        setattr(dataset, key, values[n // 6])
    found = stacks(datasets)
    assert_volumes(found, {f"5_t1_{names[0]}": [0, 1], f"5_t1_{names[1]}": [2, 3]})
    assert [scan.acquisition[key] * unit for scan in found.values()] == pytest.approx(values)


def test_a_gated_series_stays_whole_and_warns():
    datasets = make.classic(SERIES)
    for n, dataset in enumerate(datasets):
        dataset.RepetitionTime = (900, 900, 870, 910)[n // 3]
    assert "varying-tr" in codes(only(datasets).notices)


def ge_multiecho(raw_number, sequence=("EP", "GR")):
    datasets = make.classic(SERIES, ScanningSequence=list(sequence), EchoNumbers=1)
    tagged(datasets, scanners.GE_ACQUISITION, 0xA9, "DS", 2)
    return tagged(datasets, scanners.GE_ACQUISITION, 0xA2, "SL", raw_number)


@pytest.mark.parametrize("shared_instance_numbers", [False, True])
def test_ge_echoes_that_share_an_echo_time(shared_instance_numbers):
    datasets = ge_multiecho(lambda n: 100 + (n if shared_instance_numbers else n % 6))
    if shared_instance_numbers:
        for n, dataset in enumerate(datasets):
            dataset.InstanceNumber = n // 6 * 3 + n % 3 + 1
    found = stacks(datasets[::-1])
    assert_volumes(found, {"5_t1_e1": [0, 2], "5_t1_e2": [1, 3]})
    first, second = (scan.acquisition for scan in found.values())
    assert (first["EchoTime"], first["EchoNumber"], second["EchoNumber"]) == (0.0045, 1, 2)
    assert "EchoTime" not in second
    assert "no-echo-time" in codes(found["5_t1_e2"].notices)


def test_ge_echoes_are_not_guessed():
    assert "mixed-echoes" in codes(only(ge_multiecho(7)).notices)
    assert not only(ge_multiecho(lambda n: n % 6, sequence=["SE"])).warnings


def test_label_and_control_never_mix_when_instance_numbers_are_shuffled():
    datasets = make.classic(SERIES[..., :2])
    tagged(datasets, scanners.PHILIPS_005, 0x29, "CS", lambda n: ("CONTROL", "LABEL")[n // 3])
    datasets[1].InstanceNumber, datasets[4].InstanceNumber = 5, 2
    np.testing.assert_array_equal(only(datasets).data, SERIES[..., :2])
