"""The one stack of an input, for a role that takes a single image."""

from __future__ import annotations

import os
from typing import Any

from mri_lra.core.outcome import refusal
from mri_lra.core.scan import Scan
from mri_lra.errors import InputError
from mri_lra.io.contents import Contents, Stack, listing
from mri_lra.io.discovery import discover
from mri_lra.io.objects.adapters import open_image


def only_stack(contents: Contents) -> Stack:
    """Phase images and maps are passed over if there is another."""
    found = [stack for stack in contents.stacks if not refusal(stack)] or contents.stacks
    if len(found) > 1:
        raise InputError(
            f"{contents.path}: it holds {len(found)} stacks "
            f"({listing(stack.name for stack in found)}), and one is needed. Give that one."
        )
    return found[0]


def read_one(image: Any) -> Scan:
    """Load a path or an object outside a run, where no output can endanger its files."""
    if not isinstance(image, str | os.PathLike):
        return only_stack(open_image(image).contents).load()
    contents = discover(image)
    if damage := next((series.damage for series in contents.series if series.damage), None):
        raise InputError(damage)
    contents.require_stacks()
    return only_stack(contents).load()
