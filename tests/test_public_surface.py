"""What users may rely on. A released entry is never removed or changed.

To add one on purpose, run ``python -m tests.test_public_surface`` and commit the difference.
"""

import dataclasses
import inspect
import json
import runpy
import shutil
import tempfile
from importlib import import_module
from pathlib import Path

import pytest
from typer.testing import CliRunner

from mri_lra.cli import app
from mri_lra.node.journal import Entry
from mri_lra.node.spool import Spool
from mri_lra.options import Keywords

PINNED = Path(__file__).parent / "fixtures/public_surface.json"
SAMPLE = Path(__file__).parent.parent / "sample_data"
MODULES = ("mri_lra", "mri_lra.cohort", "mri_lra.methods", "mri_lra.node", "mri_lra.quality")
# Their keys depend on the scan or the method.
OPEN_ENDED = {"acquisition", "settings"}


def outline(member):
    if inspect.isfunction(member):
        parameters = inspect.signature(member).parameters.values()
        plain = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
        return str(inspect.Signature(plain))
    if not inspect.isclass(member):
        return type(member).__name__
    names = set(vars(member))
    if dataclasses.is_dataclass(member):
        names |= {field.name for field in dataclasses.fields(member)}
    return " ".join(sorted(name for name in names if not name.startswith("_")))


def python_names():
    modules = map(import_module, MODULES)
    names = {f"{m.__name__}.{n}": outline(getattr(m, n)) for m in modules for n in m.__all__}
    return {**names, "**options": " ".join(sorted(Keywords.__annotations__))}


def flags():
    commands = runpy.run_path(str(SAMPLE.parent / "docs/generate_cli.py"))["commands"]().items()
    return {
        name: " ".join(sorted(flag for p in command.params for flag in p.opts if flag[0] == "-"))
        for name, command in commands
    }


def key_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, prefix)}
    if not isinstance(value, dict):
        return set()
    inner = (key_paths(v, f"{prefix}{k}.") for k, v in value.items() if k not in OPEN_ENDED)
    return {prefix + key for key in value}.union(*inner)


def json_keys():
    noisy, clean = SAMPLE / "head_noisy.nii.gz", SAMPLE / "head_clean.nii.gz"
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder)
        (out / "bids/sub-01/anat").mkdir(parents=True)
        (out / "bids/dataset_description.json").write_text('{"Name": "a", "BIDSVersion": "1.9.0"}')
        shutil.copy(noisy, out / "bids/sub-01/anat/sub-01_T1w.nii.gz")
        (out / "study.csv").write_text(f"scan,arm\n{noisy},a\n{SAMPLE / 'dicom'},b\n")
        calls = {
            "denoise": [noisy, "-o", out / "a.nii"],
            "noise": [noisy],
            "snr": [noisy, "--repeat", SAMPLE / "head_repeat.nii.gz", "--denoised", out / "a.nii"],
            "qa": [SAMPLE / "qa/last_week.zip", SAMPLE / "dicom"],
            "compare": [out / "a.nii", clean],
            "info": [SAMPLE / "dicom"],
            "methods": [],
            "batch": [noisy, "-o", out / "batch"],
            "bids": [out / "bids", out / "derived", "participant"],
            "study": [out / "study.csv", "--by", "arm"],
        }
        printed = {
            name: CliRunner().invoke(app, [name, *map(str, words), "--json"]).stdout
            for name, words in calls.items()
        }
        with Spool(out / "spool").claimed() as journal:
            journal.add(Entry(source="a", study="b"))
        words = ["node", "status", str(out / "spool"), "--json"]
        printed["node status"] = CliRunner().invoke(app, words).stdout
    return {name: sorted(key_paths(json.loads(text))) for name, text in printed.items()}


def nipype_traits():
    pytest.importorskip("nipype")
    plugin = import_module("mri_lra.plugins.nipype")
    return {
        f"{name}.{side}": " ".join(
            sorted(getattr(getattr(plugin, name), side)().copyable_trait_names())
        )
        for name in plugin.__all__
        for side in ("input_spec", "output_spec")
    }


PARTS = {"python": python_names, "flags": flags, "json": json_keys, "nipype": nipype_traits}


@pytest.mark.parametrize("part", PARTS)
def test_surface_is_as_pinned(part):
    assert PARTS[part]() == json.loads(PINNED.read_text())[part]


if __name__ == "__main__":
    PINNED.write_text(json.dumps({part: find() for part, find in PARTS.items()}, indent=1) + "\n")
