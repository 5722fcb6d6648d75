"""Nipype interfaces for `mri_lra.denoise_file` and `mri_lra.measure_snr`."""

from __future__ import annotations

import hashlib
import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mri_lra
from mri_lra.core.extras import require

if TYPE_CHECKING:
    from nipype.interfaces import base
    from nipype.utils import filemanip
else:
    base = require("nipype.interfaces.base", extra="nipype")
    filemanip = require("nipype.utils.filemanip", extra="nipype")

__all__ = ["Denoise", "MeasureSnr"]

traits = base.traits

# Nipype keeps and copies only the files that a connected output names, and their known relatives.
filemanip.related_filetype_sets += [(".mhd", ".raw", ".zraw"), (".nhdr", ".raw", ".raw.gz")]

# Nipype's customary names, and the keywords that they stand for.
_KEYWORDS = {
    "mask_file": "mask",
    "roi_file": "rois",
    "repeat_file": "repeat",
    "noise_scan_file": "noise_scan",
    "denoised_file": "denoised",
    "residual_file": "residual",
    "report_file": "report",
    "csv_file": "csv",
    "num_threads": "threads",
    "settings": "set",
}
_WRITTEN = ("out_file", "residual_file", "report_file", "csv_file")


def _scan_path(desc: str, **metadata: Any) -> Any:
    either = (base.File(exists=True), base.Directory(exists=True))
    return traits.Either(*either, desc=desc, **metadata)


def _new_file(desc: str) -> Any:
    return base.File(desc=desc, hash_files=False)


def _option(name: str) -> Any:
    """The input for one of `mri_lra.OPTIONS`."""
    option = mri_lra.OPTIONS[name]
    plain = {
        bool: traits.Bool,
        int: traits.Int,
        float: traits.Float,
        str: traits.Str,
        dict: traits.Dict,
    }
    accepted = [traits.Enum(*option.choices) if option.choices else plain[option.kind]()]
    if option.reads:
        accepted.append(base.File(exists=True))
    if option.reads == "image":
        accepted.append(base.Directory(exists=True))
    return traits.Either(*accepted, desc=option.help, nohash=not option.affects_voxels)


class _SharedInputs(base.BaseInterfaceInputSpec):
    in_file = _scan_path("a volume file, or a DICOM file, folder or zip", mandatory=True)
    series = base.InputMultiObject(
        traits.Either(traits.Int, traits.Str), desc="series numbers, UIDs or descriptions to use"
    )
    coils = _option("coils")
    report_file = _new_file("write an HTML quality report here")
    force = traits.Bool(desc="replace existing output files", nohash=True)
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="the most threads to use")

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Nipype sees only the paths given, and would miss a changed slice, bval or voxel file."""
        hashed, digest = super().get_hashval(hash_method)
        paths = [
            Path(value)
            for name, value in sorted(self.get_traitsfree().items())
            if _names_a_scan(name, value)
        ]
        stamps = [_stamp(file) for path in paths for file in _files_with(path)]
        return hashed, hashlib.sha256(repr((digest, stamps)).encode()).hexdigest()[:32]


def _names_a_scan(name: str, value: object) -> bool:
    if option := mri_lra.OPTIONS.get(name):
        return option.reads == "image" and not option.is_plain(value)
    return name == "like" or (name.endswith("_file") and name not in _WRITTEN)


def _files_with(path: Path) -> list[Path]:
    """The other files that are read with `path`: a folder's, or a volume's voxels and sidecars."""
    if path.is_dir():
        return [file for file in sorted(path.rglob("*")) if file.is_file()]
    if path.suffix.lower() != ".zip":
        with suppress(mri_lra.InputError):  # it is a table of ROIs, or the run will say why not
            return [Path(file) for row in mri_lra.info(path) for file in row["other_files"]]
    return []


def _stamp(file: Path) -> tuple[object, ...]:
    """A sidecar counts by content, since an edit may keep its size and, on a coarse clock, time."""
    if _is_sidecar(file):
        return file.name, file.read_bytes()
    return str(file), file.stat().st_size, file.stat().st_mtime_ns


def _is_sidecar(file: Path) -> bool:
    return file.suffix in (".json", ".bval", ".bvec", ".bvals", ".bvecs")


def _keywords(inputs: _SharedInputs, folder: str) -> dict[str, Any]:
    """The inputs that were set, as keywords, with new files placed in the working folder."""
    return {
        _KEYWORDS.get(name, name): Path(folder, value) if name in _WRITTEN else value
        for name, value in inputs.get_traitsfree().items()
        if name != "in_file"
    }


class _DenoiseInputs(_SharedInputs):
    out_file = _new_file("its suffix picks the format; default: NIfTI for a volume, else DICOM")
    residual_file = _new_file("write the input minus the result here")
    mask_file = base.File(exists=True, desc="voxels where this is 0 keep their values")
    keep_dtype = traits.Bool(desc="write a volume in the input's stored type")
    like = _scan_path("the DICOM series whose headers a volume is to be written with")


for _name in mri_lra.OPTIONS.keys() - {"coils", "threads"}:
    _DenoiseInputs.add_class_trait("settings" if _name == "set" else _name, _option(_name))


class _DenoiseOutputs(base.TraitedSpec):
    out_file = base.OutputMultiObject(_scan_path("a result"), desc="the result; a list if several")
    sidecar_files = traits.List(base.File(exists=True), desc="its .json, .bval and .bvec files")
    carried_files = traits.List(base.File(exists=True), desc="volumes written unchanged with it")
    voxel_files = traits.List(base.File(exists=True), desc="the voxels of detached headers")
    residual_file = base.OutputMultiObject(base.File(exists=True), desc="input minus result")
    report_file = base.File(exists=True, desc="the HTML quality report")
    sigma = base.OutputMultiObject(traits.Float, desc="the noise SD of each stack")
    records = traits.List(traits.Dict, desc="what was done to each stack")


class Denoise(base.SimpleInterface):
    """Denoise a scan and keep its metadata. Unset inputs have `mri_lra.denoise_file`'s defaults."""

    input_spec = _DenoiseInputs
    output_spec = _DenoiseOutputs
    _version = mri_lra.__version__

    def _run_interface(self, runtime: Any) -> Any:
        keywords = _keywords(self.inputs, runtime.cwd)
        output = keywords.pop("out_file", Path(runtime.cwd, _default_name(self.inputs.in_file)))
        records = mri_lra.denoise_file(self.inputs.in_file, output, **keywords)
        files = dict.fromkeys(record.output for record in records if record.output)
        volumes = [] if output.is_dir() else list(files)
        carried = _carried(self.inputs.in_file, output) if volumes else []
        residuals: list[Path] = []
        if residual := keywords.get("residual"):
            several = [_labelled(residual, record.name) for record in records]
            residuals = several if several[1:] else [residual]
        sidecars = [file for path in (*volumes, *carried) for file in _files_with(path)]
        others = [*sidecars, *(file for path in residuals for file in _files_with(path))]
        self._results = {
            "out_file": [str(path) for path in volumes or [output]],
            "sidecar_files": [str(file) for file in sidecars if _is_sidecar(file)],
            "carried_files": [str(path) for path in carried],
            "voxel_files": [str(file) for file in others if not _is_sidecar(file)],
            "sigma": [float(record.noise.sigma) for record in records],
            "records": [record.summary() for record in records],
        }
        if residuals:
            self._results["residual_file"] = [str(path) for path in residuals]
        if report := keywords.get("report"):
            self._results["report_file"] = str(report)
        return runtime


def _default_name(source: str) -> str:
    if Path(source).is_dir() or all(row["format"] == "dicom" for row in mri_lra.info(source)):
        return "denoised"
    return f"{Path(_split(Path(source))[0]).name}_denoised.nii.gz"


def _carried(source: str, output: Path) -> list[Path]:
    """The phase images and maps that went into volume files beside `output`."""
    names = (row["name"] for row in mri_lra.info(source) if row["action"] == "carry")
    return [path for name in dict.fromkeys(names) if (path := _labelled(output, name)).is_file()]


def _labelled(path: Path, name: str) -> Path:
    stem, suffix = _split(path)
    return Path(f"{stem}_{name}{suffix}")


def _split(path: Path) -> tuple[str, str]:
    """A path without its suffix, and that suffix, which may be a double one such as .nii.gz."""
    stem = re.sub(r"(?i)\.\w+(\.gz|\.bz2)?$", "", str(path))
    return stem, str(path)[len(stem) :]


class _SnrInputs(_SharedInputs):
    roi_file = base.File(exists=True, desc="ROIs in any supported format; default: automatic")
    roi_names = base.File(exists=True, desc="a table that names the values of a label image")
    roi_threshold = traits.Float(desc="the least value of a probability map that is in its ROI")
    repeat_file = _scan_path("a second acquisition, for the subtraction method")
    noise_scan_file = _scan_path("a scan without excitation")
    denoised_file = _scan_path("the denoised scan, to check what was removed")
    csv_file = _new_file("write the measurements as a table here")


class _SnrOutputs(base.TraitedSpec):
    snr = traits.Either(None, traits.Float, desc="the first stack's headline, if measurable")
    method = traits.Str(desc="the method behind that figure")
    measurements = traits.List(traits.Dict, desc="the SNR of each ROI by each method")
    summary = traits.Dict(desc="everything that `mri-lra snr --json` prints")
    report_file = base.File(exists=True, desc="the HTML quality report")
    csv_file = base.File(exists=True, desc="the measurements as a table")


class MeasureSnr(base.SimpleInterface):
    """Measure the SNR of a scan, as `mri_lra.measure_snr` does."""

    input_spec = _SnrInputs
    output_spec = _SnrOutputs
    _version = mri_lra.__version__

    def _run_interface(self, runtime: Any) -> Any:
        keywords = _keywords(self.inputs, runtime.cwd)
        result = mri_lra.measure_snr(self.inputs.in_file, **keywords)
        summary = result.summary()
        self._results = {
            "snr": result.headline.snr,
            "method": result.headline.method,
            "measurements": summary["measurements"],
            "summary": summary,
            **{f"{key}_file": str(keywords[key]) for key in ("report", "csv") if key in keywords},
        }
        return runtime
