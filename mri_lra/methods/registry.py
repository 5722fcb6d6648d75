"""Find a method by name."""

from __future__ import annotations

from typing import Any

from mri_lra.errors import OptionError
from mri_lra.methods.protocol import Method


def find_method(name: str) -> Method[Any]:
    from mri_lra.methods.apcas import METHOD

    if name != METHOD.name:
        raise OptionError(f"There is no method {name!r}. Choose from: {METHOD.name}.")
    return METHOD
