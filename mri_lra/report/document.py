"""The quality report: one section a stack, drawn at once so that no voxels are kept."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mri_lra._version import __version__
from mri_lra.core.outcome import Outcome
from mri_lra.denoising.record import Record, setting_facts
from mri_lra.quality.fidelity.rules import CheckTable
from mri_lra.quality.results import StackSnr
from mri_lra.quality.snr.findings import headline_volumes
from mri_lra.quality.snr.inputs import SnrInputs
from mri_lra.quality.snr.methods import HEADLINE_WORDS, METHODS
from mri_lra.report.charts import draw_charts
from mri_lra.report.facts import Facts, acquisition_facts, common_name, noise_facts, public_name
from mri_lra.report.gallery import NOISE_COLOURS, PAGE_BYTES, share_page
from mri_lra.report.page import render
from mri_lra.report.viewer import Viewer, draw_viewer

_TEXT_BYTES = 40_000  # a section's tables
_FLOOR_REFERENCE = (
    "Koay CG, Basser PJ. Analytically exact correction scheme for signal extraction from noisy "
    "magnitude MR signals. Journal of Magnetic Resonance 179(2) (2006) 317-322."
)


@dataclass(frozen=True)
class Section:
    """`facts` holds the lists of parameters by their headings."""

    anchor: str
    subject: str
    result: StackSnr
    headline_volumes: str
    viewer: Viewer
    chart: str | None
    checks: CheckTable | None
    facts: dict[str, Facts]
    remarks: tuple[str, ...]
    paragraph: str


def draw_section(inputs: SnrInputs, result: StackSnr, record: Record | None, place: int) -> Section:
    return Section(
        anchor=f"stack-{place}",
        subject=public_name(inputs.scan),
        result=result,
        headline_volumes=headline_volumes(inputs, result.headline),
        viewer=draw_viewer(
            inputs,
            result,
            record.detail_places if record else None,
            result.denoising.look_at if result.denoising else None,
        ),
        chart=draw_charts(result),
        checks=CheckTable(result.denoising) if result.denoising else None,
        facts={
            "Acquisition": acquisition_facts(inputs.scan),
            "Noise model": noise_facts(inputs.model),
            "Denoising settings": setting_facts(record) if record else [],
        },
        remarks=inputs.model.notes,
        paragraph=record.methods_paragraph if record else _snr_paragraph(result),
    )


def _snr_paragraph(result: StackSnr) -> str:
    headline = result.headline
    if headline.snr is None:
        return ""
    formula = next(method.formula for method in METHODS if method.name == headline.method)
    automatic = all(roi.automatic for roi in result.rois if roi.role == "signal")
    floor = reference = ""
    if headline.coils:
        channels = f"{headline.coils:.3g} effective channel{'s' * (headline.coils != 1)}"
        floor = f", less the noise floor of {channels} [1],"
        reference = f"\n\n[1] {_FLOOR_REFERENCE}"
    return (
        f"SNR was measured with mri-lra {__version__} in "
        f"{'automatically placed' if automatic else 'predefined'} regions of interest (ROIs), as "
        f"the mean signal{floor} over the noise SD σ. The noise was measured by "
        f"{HEADLINE_WORDS[headline.method]}: {formula}.{reference}"
    )


def report_html(
    sections: Sequence[Section], left_out: Sequence[Outcome], subject: str, cohort_page: str
) -> str:
    text = sum(_TEXT_BYTES + len(s.chart or "") + s.viewer.text_bytes for s in sections)
    galleries = share_page([section.viewer.gallery for section in sections], PAGE_BYTES - text)
    shared = _shared_facts(sections)
    fitted = [
        replace(
            section,
            viewer=replace(section.viewer, gallery=gallery),
            facts={
                heading: [fact for fact in facts if fact not in shared.get(heading, ())]
                for heading, facts in section.facts.items()
            },
        )
        for section, gallery in zip(sections, galleries, strict=True)
    ]
    used = {item.method for section in sections for item in section.result.measurements}
    return render(
        "report.html",
        subject=subject or common_name([section.subject for section in sections]),
        cohort_page=cohort_page,
        sections=fitted,
        shared_facts=shared,
        left_out=left_out,
        methods=[method for method in METHODS if method.name in used],
        method_words=HEADLINE_WORDS,
        noise_colours=", ".join(f"rgb{colour}" for colour in NOISE_COLOURS),
    )


def _shared_facts(sections: Sequence[Section]) -> dict[str, Facts]:
    """What several stacks all have in common, so that the page need say it only once."""
    if len(sections) < 2:
        return {}
    return {
        heading: [fact for fact in facts if all(fact in s.facts[heading] for s in sections)]
        for heading, facts in sections[0].facts.items()
    }
