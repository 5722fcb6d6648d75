"""Write cli.md from the commands' own help texts: ``python docs/generate_cli.py``."""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import Any

from typer.main import get_command

from mri_lra.cli import app

PAGE = Path(__file__).with_name("cli.md")
INTRODUCTION = """\
# Command line

<!-- Written by docs/generate_cli.py. Edit the help texts, then run it. -->

`python -m mri_lra` is the same program as `mri-lra`. Results go to stdout; progress and warnings go
to stderr. With `--json` the result is one object with a `schema_version`.

| Exit status | Meaning |
|---|---|
| 0 | Done |
| 1 | An input, or part of a batch, failed |
| 2 | Wrong usage |
| 3 | `qa` only: a figure failed its limit |
| 130 | Interrupted |

```sh
mri-lra info sample_data/dicom
mri-lra denoise sample_data/dicom -o clean --report clean.html
mri-lra denoise sample_data/head_noisy.nii.gz -o clean.nii.gz --residual residual.nii.gz
mri-lra compare clean.nii.gz sample_data/head_clean.nii.gz
```
"""


def _row(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        usage = parameter.metavar or parameter.name.upper()
    else:
        value = "" if parameter.is_flag else parameter.metavar or parameter.name.upper()
        usage = f"{', '.join(parameter.opts)} {value}".strip()
    meaning = parameter.help or ""
    if isinstance(parameter.default, str):
        meaning += f" Default: `{parameter.default}`."
    return "| `{}` | {} |".format(*(text.replace("|", r"\|") for text in (usage, meaning)))


def commands() -> dict[str, Any]:
    """Each command by its words, as in ``node run``."""
    found = {}
    for name, command in get_command(app).commands.items():
        inner = getattr(command, "commands", {"": command})
        found |= {f"{name} {word}".strip(): one for word, one in inner.items()}
    return found


def render() -> str:
    sections, shown_under = [INTRODUCTION], {}
    for name, command in commands().items():
        rows, shared = [], {}
        for parameter in (p for p in command.params if not getattr(p, "hidden", False)):
            row, panel = _row(parameter), getattr(parameter, "rich_help_panel", None)
            home = shown_under.setdefault(row, name) if panel else name
            if home == name:
                rows.append(row)
            else:
                shared.setdefault(home, []).append(f"`{parameter.opts[0]}`")
        lines = [f"## {name}", "", inspect.cleandoc(command.help)]
        if rows:
            lines += ["", "| Argument | Meaning |", "|---|---|", *rows]
        for home, flags in shared.items():
            lines += ["", f"As for [{home}](#{home}): {', '.join(flags)}."]
        sections.append("\n".join(lines) + "\n")
    return "\n".join(sections)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
