from dataclasses import dataclass
from typing import Literal

import numpy as np
import pytest

from mri_lra import OptionError
from mri_lra.methods import Settings, setting


@dataclass(frozen=True, kw_only=True)
class Example(Settings):
    patch_size: int = setting(3, 1, 9)
    gain: float = 1.0
    exact: bool = False
    rule: Literal["a", "b"] = "a"
    label: str = ""

    def __post_init__(self):
        super().__post_init__()
        if self.exact and self.patch_size == 1:
            raise ValueError("exact needs a wider patch")


def test_text_becomes_each_fields_type():
    changes = {"patch-size": "9", "gain": "2e-1", "exact": "Yes", "rule": "b", "label": "7"}
    expected = Example(patch_size=9, gain=0.2, exact=True, rule="b", label="7")
    assert Example().updated(changes) == expected


def test_numpy_numbers_become_plain_ones_that_json_can_hold():
    settings = Example(patch_size=np.int16(2), gain=np.float32(0.5), exact=np.True_)
    assert [type(v) for v in vars(settings).values()][:3] == [int, float, bool]


@pytest.mark.parametrize(
    ("changes", "remedy"),
    [
        ({"patch_size": "10"}, "from 1 to 9"),
        ({"patch_size": 2.5}, "a whole number"),
        ({"gain": "0,5"}, "a number"),
        ({"gain": "nan"}, "a number"),
        ({"gain": 10**400}, "a number"),
        ({"exact": "maybe"}, "true or false"),
        ({"rule": "c"}, "one of: a, b"),
        ({"label": 3}, "text"),
        ({"size": 3}, "settings are: patch_size, gain"),
        ({"exact": True, "patch_size": 1}, "exact needs a wider patch"),
    ],
)
def test_a_wrong_value_says_what_is_right(changes, remedy):
    with pytest.raises(OptionError, match=remedy):
        Example().updated(changes)


def test_a_field_that_the_command_line_cannot_set_is_refused():
    @dataclass(frozen=True, kw_only=True)
    class Shaped(Settings):
        shape: tuple[int, int] = (3, 3)

    with pytest.raises(TypeError, match="setting shape must be"):
        Shaped()
