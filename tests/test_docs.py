"""The manual's examples run, its links resolve, and its command reference is current."""

import doctest
import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap
from importlib import import_module
from pathlib import Path

import nibabel as nib
import pytest
from typer.testing import CliRunner

from mri_lra.cli import app
from mri_lra.cohort import run_study

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^ *```(python|sh)\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
EXTRAS = {"nipype": "nipype", "napari": "napari", "dask": "distributed"}
EXTRAS |= {name: name for name in ("ants", "dipy", "monai", "pandas", "torchio")}


def examples(page):
    """Each Python block, and each line of a shell block that calls the command or a generator."""
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            yield textwrap.dedent(code)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            for command in line.split("&&"):
                if command.strip().startswith(("mri-lra ", "python sample_data/")):
                    yield shlex.split(command, comments=True)


def run_examples(page):
    namespace = {"__name__": __name__}
    for example in examples(page):
        if isinstance(example, str):
            for word, module in EXTRAS.items():
                if re.search(rf"^(from|import) .*{word}", example, re.MULTILINE):
                    pytest.importorskip(module)
            exec(compile(example, page.name, "exec"), namespace)
        elif example[0] == "python":
            subprocess.run([sys.executable, *example[1:]], check=True)
        else:
            result = CliRunner().invoke(app, example[1:])
            assert result.exit_code == 0, (example, result.output, result.exception)


def check_anisotropy():
    raw, denoised = (nib.load(f"{name}_FA.nii.gz").get_fdata() for name in ("raw", "dwi"))
    sample = runpy.run_path("sample_data/generate_study.py")
    tissues = sample["Tissues"](sample["SHAPE"], sample["SPACING"], sample["CENTRE"])
    grey, white = (tissues.shares[::-1, ::-1, :, index] > 0.95 for index in (1, 2))
    assert denoised[white].mean() == pytest.approx(0.71, abs=0.05)
    assert denoised[grey].mean() < 0.6 * raw[grey].mean()


def check_outlier():
    scans = json.loads(Path("study/derivatives/mri_lra/summary.json").read_bytes())["scans"]
    assert [scan["outlier"] for scan in scans] == [None, None, None, None, "low"]


def check_ratio():
    found = run_study("protocols/study.csv", by="protocol", pair="subject").comparisons
    assert [(one.n, one.method) for one in found] == [(6, "subtraction")] * 2
    assert all(0.75 < one.ci_low < one.ci_high < 0.87 for one in found)


# What a guide tells its reader to expect.
CLAIMS = {"diffusion.md": check_anisotropy, "cluster.md": check_outlier, "study.md": check_ratio}


@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda p: p.name)
def test_examples_run(page, sample_data, tmp_path, monkeypatch):
    shutil.copytree(sample_data, tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(sample_data)
    monkeypatch.setenv("NIPYPE_NO_ET", "1")  # or Nipype asks the internet for its latest version
    run_examples(page)
    if page.name in CLAIMS:
        CLAIMS[page.name]()


@pytest.mark.parametrize(
    "module",
    [
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for file in sorted((ROOT / "mri_lra").rglob("*.py"))
        if re.search(rb"^ *>>> ", file.read_bytes(), re.MULTILINE)
    ],
)
def test_docstring_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testmod(import_module(module))
    assert results.attempted and not results.failed


@pytest.mark.parametrize("name", ["apcas", "lra_svd", "plr", "svd2d"])
def test_each_method_cites_its_paper(name):
    module = import_module(f"mri_lra.methods.{name}")
    assert module.METHOD.citation in " ".join(module.__doc__.split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for file, anchor in targets:
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_command_reference_is_current():
    generator = runpy.run_path(str(ROOT / "docs/generate_cli.py"))
    written = generator["PAGE"].read_text(encoding="utf-8")
    assert written == generator["render"](), "run: python docs/generate_cli.py"


def test_the_architecture_page_names_modules_that_exist():
    named = re.findall(
        r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    )
    assert named
    assert [name for name in named if not (ROOT / "mri_lra" / name).is_file()] == []
