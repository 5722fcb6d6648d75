"""The place of an input in an output folder that mirrors its tree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath

from mri_lra.io.files.names import safe_label


@dataclass(frozen=True)
class Anchor:
    """The input folder that the output mirrors, or that its subfolder `prefix` does."""

    folder: PurePath
    prefix: str = ""

    def place(self, path: PurePath) -> Path:
        return Path(self.prefix, *path.relative_to(self.folder).parts)


def common_anchors(paths: Sequence[PurePath]) -> list[Anchor]:
    """For each absolute path, the deepest folder that holds them all.

    No folder holds two Windows drives, so each then gets a subfolder that is named after it.
    """
    deepest: dict[str, PurePath] = {}
    for path in paths:
        folder = deepest.get(path.drive.casefold(), path.parent)
        while not path.parent.is_relative_to(folder) and folder != folder.parent:
            folder = folder.parent
        deepest[path.drive.casefold()] = folder
    anchors = {
        drive: Anchor(folder, safe_label(folder.drive) if len(deepest) > 1 else "")
        for drive, folder in deepest.items()
    }
    return [anchors[path.drive.casefold()] for path in paths]
