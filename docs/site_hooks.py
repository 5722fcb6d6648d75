"""MkDocs hooks that add the pages kept outside docs/, and an API reference from the docstrings.

The pages are written to be read in the repository, so their links are moved to fit the site.
"""

from __future__ import annotations

import posixpath
import re
from importlib import import_module
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parent.parent
# Each file's path in the repository, and on the site.
MOVED = {
    "README.md": "index.md",
    "sample_data/README.md": "samples.md",
    "CITATION.cff": "CITATION.cff",
}
PUBLIC_PACKAGES = (
    "mri_lra",
    "mri_lra.quality",
    "mri_lra.cohort",
    "mri_lra.node",
    "mri_lra.methods",
)
RESULTS = (
    "mri_lra.core.notice.Notice",
    *(f"mri_lra.quality.results.{name}" for name in ("StackSnr", "Measurement", "Finding")),
    *(
        f"mri_lra.phantom.records.{name}"
        for name in ("QaResult", "QaScan", "LimitCheck", "Unmeasured")
    ),
    "mri_lra.phantom.reading.Reading",
    "mri_lra.phantom.stability.record.Stability",
    "mri_lra.cohort.study.results.StudyRow",
    "mri_lra.cohort.study.comparison.Comparison",
)
METHODS = ("apcas", "lra_svd", "plr", "svd2d")
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
CODE = re.compile(r"`[^`\n]+`")


def reference_pages() -> dict[str, str]:
    pages = {}
    for package in PUBLIC_PACKAGES:
        module = import_module(package)
        names = [name for name in module.__all__ if not name.startswith("_")]
        names.sort(key=lambda name: not name.islower())  # functions first
        entries = "".join(f"::: {package}.{name}\n\n" for name in names)
        pages[package] = f"# {package}\n\n{module.__doc__}\n\n{entries}"
    pages["results"] = (
        "# Parts of results\n\nThe public functions return these. Read their attributes, but do "
        "not import or construct them: their modules may move.\n\n"
        + "".join(
            f"::: {name}\n    options: {{show_root_full_path: false}}\n\n" for name in RESULTS
        )
    )
    pages["papers"] = "# The methods and their papers\n\n" + "".join(
        f"## {name.replace('_', '-')}\n\n::: mri_lra.methods.{name}\n"
        "    options: {members: false, show_root_heading: false, show_root_toc_entry: false}\n\n"
        for name in METHODS
    )
    return pages


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, place in MOVED.items():
        files.append(File.generated(config, place, abs_src_path=str(ROOT / source)))
    for name, text in reference_pages().items():
        files.append(File.generated(config, f"reference/{name}.md", content=text))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    place = page.file.src_uri
    source = {on_site: kept for kept, on_site in MOVED.items()}.get(place, f"docs/{place}")

    def move(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        on_site = MOVED.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(on_site, posixpath.dirname(place) or ".")

    # GitHub needs a bar in a table's code escaped, and MkDocs would show the backslash.
    return CODE.sub(lambda code: code[0].replace(r"\|", "|"), LINK.sub(move, markdown))
