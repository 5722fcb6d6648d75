"""The raw layout, ASL, and what other packages make of the result."""

import json
import os
import shutil
import subprocess
import sys
import warnings

import nibabel as nib
import numpy as np
import pytest

import mri_lra
from mri_lra.cohort import run_bids, summarise_bids
from tests.cohort.scans import cli, files, nifti, start, statuses, voxels
from tests.cohort.test_bids import QUICK, dataset, read, validator_errors, write
from tests.notices import warns

SMALL = (24, 24, 6)
ECHO_TIMES = (0.015, 0.035, 0.055)
TYPES = ("m0scan", "deltam", "control", "label", "noRF", "control", "label", "cbf")
IMAGES, KEPT = [0, 2, 3, 5, 6], [1, 4, 7]
T1 = "sub-01/anat/sub-01_T1w.nii.gz"


def save(path, data, **keys):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(np.float32(data), np.diag([3.0, 3, 3, 1]))
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, path)
    if keys:
        write(path.with_name(path.name.replace(".nii.gz", ".json")), keys)


def load(path):
    return nib.load(path).get_fdata()


def asl(folder, stem, types=TYPES, scale=1):
    data = voxels(shape=(*SMALL, len(types)))
    for index, kind in enumerate(types):
        if kind not in ("m0scan", "control", "label"):
            data[..., index] = np.random.default_rng(index).normal(0, 40 * scale, SMALL)
    keys = {
        "ArterialSpinLabelingType": "PCASL",
        "PostLabelingDelay": 1.8,
        "LabelingDuration": 1.8,
        "BackgroundSuppression": False,
        "M0Type": "Included",
        "TotalAcquiredPairs": 2,
        "RepetitionTimePreparation": 4,
        "MagneticFieldStrength": 3,
        "MRAcquisitionType": "3D",
        "EchoTime": 0.012,
        "Units": "mL/100g/min",
    }
    save(folder / f"perf/{stem}_asl.nii.gz", data, **keys)
    write(folder / f"perf/{stem}_aslcontext.tsv", "\n".join(["volume_type", *types, ""]))
    return data


def session(root, label):
    folder, stem, rng = root / "sub-01" / label, f"sub-01_{label}", np.random.default_rng(1)
    epi = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.05}
    save(folder / f"anat/{stem}_T1w.nii.gz", voxels(shape=SMALL))
    save(folder / f"dwi/{stem}_dwi.nii.gz", voxels(shape=(*SMALL, 3)), **epi)
    asl(folder, stem)
    # One session names its field map, and the other's field map names its targets.
    by_name, times = label == "ses-a", 40 if label == "ses-a" else 3
    for name, direction in (("AP", "j-"), ("PA", "j")):
        link = {"B0FieldIdentifier": "pepolar"} if by_name else {}
        link["IntendedFor"] = [f"{label}/dwi/{stem}_dwi.nii.gz"]
        keys = epi | link | {"PhaseEncodingDirection": direction}
        save(folder / f"fmap/{stem}_dir-{name}_epi.nii.gz", voxels(shape=SMALL), **keys)
    x, y, z = np.ogrid[-1:1:24j, -1:1:24j, -1:1:6j]
    inside = (x**2 + y**2 + 0.2 * z**2 < 0.7)[..., None]
    blobs = [
        np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.05) + 0 * z for a, b in rng.random((6, 2)) - 0.5
    ]
    changes = np.stack(blobs, -1)[..., None] * rng.normal(size=(6, times))
    rate, density = 25 + 3 * changes[..., :4, :].sum(3), 1000 + 60 * changes[..., 4:, :].sum(3)
    for echo, time in enumerate(ECHO_TIMES, 1):
        signal = inside * density * np.exp(-time * rate + 1j * x[..., None])
        signal = signal + 10 * (rng.normal(size=signal.shape) + 1j * rng.normal(size=signal.shape))
        keys = epi | {"EchoTime": time} | ({"B0FieldSource": "pepolar"} if by_name else {})
        name = f"func/{stem}_task-rest_echo-{echo}"
        save(folder / f"{name}_part-mag_bold.nii.gz", abs(signal), **keys)
        save(folder / f"{name}_part-phase_bold.nii.gz", np.angle(signal), **keys, Units="rad")
    write(folder / f"func/{stem}_task-rest_events.tsv", "onset\tduration\n0\t1\n")
    write(folder / f"{stem}_scans.tsv", f"filename\nanat/{stem}_T1w.nii.gz\n")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A source with its raw layout, which two jobs made at once."""
    source = dataset(tmp_path_factory.mktemp("study") / "source", [])
    (source / "task-other_bold.json").unlink()
    write(source / "participants.tsv", "participant_id\nsub-01\n")
    write(source / "README", "Discs.\n")
    for label in ("ses-a", "ses-b"):
        session(source, label)
    out = source.with_name("denoised")
    job = ("bids", source, out, "participant", "--layout", "raw", *QUICK, "--session-label")
    with start(*job, "a") as first, start(*job, "b") as second:
        assert (first.wait(), second.wait()) == (0, 0)
    assert cli("bids", source, out, "group").exit_code == 0
    return source, out


@pytest.fixture
def source(tmp_path):
    return dataset(tmp_path / "source", ["sub-01", "sub-02"])


def run(source, **keywords):
    usual = {"participant_label": "01", "series": "_T1w", "sigma": 10, "reports": False}
    return run_bids(source, source.with_name("out"), **{"layout": "raw"} | usual | keywords)


def same(source, name):
    return (source / name).read_bytes() == (source.with_name("out") / name).read_bytes()


def test_every_file_is_there_and_only_weighted_images_differ(study):
    source, out = study
    for name in files(source):
        is_weighted = not any(word in name for word in ("fmap", "phase", ".tsv"))
        differs = (name.startswith("sub-") and is_weighted) or name == "dataset_description.json"
        assert ((source / name).read_bytes() != (out / name).read_bytes()) == differs, name
    keys = read(next(out.glob("sub-01/ses-a/func/*echo-1_part-mag_bold.json")))
    assert (keys["B0FieldSource"], keys["TaskName"]) == ("pepolar", "rest")
    assert not {"Sources", "SkullStripped", "Description"} & set(keys)
    assert [type(line) for line in keys["mri_lra"]] == [str]
    keys = read(out / "dataset_description.json")
    assert (keys["Name"], keys["DatasetType"]) == ("Discs", "raw")
    assert keys["GeneratedBy"][0]["Name"] == "mri-lra"
    assert read(out / "summary.json")["counts"]["denoised"] == 12


def test_the_official_validator_finds_no_error(study):
    assert validator_errors(study[1]) == []


def test_the_official_validator_accepts_derived_asl(study, tmp_path):
    run_bids(study[0], tmp_path, series="_asl", sigma=10, reports=False)
    assert len(list(tmp_path.glob("sub-01/*/perf/*_desc-denoised_aslcontext.tsv"))) == 2
    assert validator_errors(tmp_path) == []


def in_pipelines(modules, script, *arguments):
    """Run a script in the Python that has the pipelines' packages, which pin many others."""
    python = os.environ.get("MRI_LRA_PIPELINES_PYTHON", sys.executable)
    probe = f"from importlib.util import find_spec; assert all(map(find_spec, {modules!r}))"
    if subprocess.run([python, "-c", probe], capture_output=True).returncode:
        pytest.skip(f"needs {', '.join(modules)}")
    offline = os.environ | {"NIPYPE_NO_ET": "1", "NO_ET": "1", "MPLBACKEND": "agg"}
    command = [python, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=offline)
    assert done.returncode == 0, done.stderr
    return done.stdout


FINDINGS = """
import json, sys
from bids import BIDSLayout
from niworkflows.utils.bids import collect_data
from sdcflows import fieldmaps
from sdcflows.utils.wrangler import find_estimators

for root in sys.argv[1:]:
    fieldmaps.clear_registry()
    layout = BIDSLayout(root)
    images = {
        image.path: {k: v for k, v in image.get_metadata().items() if k != "mri_lra"}
        for image in layout.get(extension=".nii.gz")
    }
    estimators = [
        [one.bids_id, one.method.name, sorted(str(source.path) for source in one.sources)]
        for one in find_estimators(layout=layout, subject="01", fmapless=False)
    ]
    found = {"images": images, "data": collect_data(layout, "01")[0], "estimators": estimators}
    print(json.dumps(found).replace(root, ""))
"""


def test_pybids_niworkflows_and_sdcflows_find_the_same(study):
    lines = in_pipelines(["bids", "niworkflows", "sdcflows"], FINDINGS, *study).splitlines()
    before, after = map(json.loads, lines[-2:])
    assert before == after
    assert len(after["images"]) == 22
    assert all(after["data"][kind] for kind in ("bold", "t1w", "fmap", "dwi", "asl"))
    assert after["estimators"][0][:2] == ["pepolar", "PEPOLAR"]


def test_tedana_runs_on_the_echoes(study, tmp_path):
    echoes = sorted(study[1].glob("sub-01/ses-a/func/*part-mag_bold.nii.gz"))
    save(tmp_path / "mask.nii.gz", load(echoes[0]).mean(-1) > 300)
    script = "from tedana.workflows.tedana import _main; _main()"
    flags = ("--mask", tmp_path / "mask.nii.gz", "--tedpca", 6, "--no-reports")
    in_pipelines(
        ["tedana"], script, "-d", *echoes, "-e", *ECHO_TIMES, *flags, "--out-dir", tmp_path
    )
    t2star = load(tmp_path / "T2starmap.nii.gz")
    assert np.median(t2star[t2star > 0]) == pytest.approx(1 / 25, rel=0.05)
    assert (tmp_path / "desc-denoised_bold.nii.gz").exists()


@pytest.mark.skipif(not shutil.which("mrconvert"), reason="needs MRtrix3")
def test_mrconvert_imports_the_sidecars(study, tmp_path):
    for index, image in enumerate(study[1].glob("sub-01/ses-a/*/*.nii.gz")):
        stem = str(image).removesuffix(".nii.gz")
        table = ["-fslgrad", f"{stem}.bvec", f"{stem}.bval"] * stem.endswith("_dwi")
        command = ["mrconvert", image, tmp_path / f"{index}.mif", "-json_import", f"{stem}.json"]
        subprocess.run([*command, *table, "-quiet"], check=True)


def test_a_job_copies_its_participant_and_the_shared_files_once(source):
    for name in ("derivatives/a", "sourcedata/a", ".git/a", "stimuli/a", "phenotype/a.tsv"):
        (source / name).parent.mkdir()
        write(source / name, "a")
    write(source / ".bidsignore", "extra/\n")
    out = source.with_name("out")
    run(source)
    tops = {name.partition("/")[0] for name in files(out) if "/" in name}
    assert tops == {"sub-01", "stimuli", "phenotype"}
    assert {"extra/", "/reports", "/noise_maps"} < set((out / ".bidsignore").read_text().split())
    before = {name: (out / name).stat().st_ino for name in files(out)}
    write(source / "stimuli/a", "changed")
    (source / "phenotype/a.tsv").unlink()
    assert statuses(run(source))[T1] == "reused"
    assert [n for n in files(out) if (out / n).stat().st_ino != before[n]] == ["stimuli/a"]
    assert not (out / "phenotype/a.tsv").exists()


def test_an_output_inside_the_source_is_not_copied_into_itself(source):
    for _ in range(2):
        run_bids(source, source / "clean", layout="raw", series="none")
    assert not (source / "clean/clean").exists()


def test_a_copy_gives_way_to_a_result_which_then_stays(source):
    run(source, series="_dwi")
    assert same(source, T1)
    assert statuses(run(source))[T1] == "denoised"
    run(source, series="_dwi")
    assert not same(source, T1)


@pytest.mark.parametrize("earlier", ["_T1w", "_dwi"])
def test_a_failed_image_is_missing(source, earlier):
    run(source, series=earlier)
    (source / T1).write_bytes((source / T1).read_bytes()[:2000])
    assert [scan.name for scan in run(source).failed] == [T1]
    assert not list(source.with_name("out").glob("sub-01/anat/sub-01_T1w.*"))
    run(source, participant_label="02")
    assert statuses(summarise_bids(source, source.with_name("out")))[T1] == "failed"


def test_links_are_followed_but_never_written_through(source, tmp_path):
    out, annex = source.with_name("out"), tmp_path / "annex"
    annex.mkdir()
    for index, name in enumerate((T1, "T1w.json", "sub-01/fmap/sub-01_dir-AP_epi.nii.gz")):
        (source / name).rename(annex / str(index))
        (source / name).symlink_to(annex / str(index))
        (out / name).parent.mkdir(parents=True, exist_ok=True)
    (out / T1).symlink_to(annex / "0")
    (out / "dwi.bval").symlink_to(annex / "1")
    (source / "README").symlink_to(annex / "absent")
    before = [path.read_bytes() for path in sorted(annex.iterdir())]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = run(source, force=True)
    assert "not-copied" in [
        one.message.notice.code for one in caught if one.category is mri_lra.MriLraWarning
    ]
    assert [name for name, _ in result.ignored] == ["README"]
    assert not result.failed
    assert not any(path.is_symlink() for path in out.rglob("*"))
    assert before == [path.read_bytes() for path in sorted(annex.iterdir())]
    (out / "sub-02").symlink_to(source / "sub-02")
    with pytest.raises(mri_lra.OutputError, match="it is a link"):
        run(source, participant_label="02", force=True)


def test_a_shared_sidecar_is_merged_into_each_of_its_images(source):
    folder = source / "sub-01/anat"
    nifti(folder / "sub-01_part-mag_T2w.nii.gz")
    (folder / "sub-01_part-phase_T2w.json").unlink()
    write(folder / "sub-01_T2w.json", {"EchoTime": 0.1})
    run(source, series="T2w", phase="none")
    found = {p.name: read(p) for p in source.with_name("out").glob("sub-01/anat/*T2w.json")}
    assert found.pop("sub-01_part-phase_T2w.json") == {"EchoTime": 0.1}
    assert found.pop("sub-01_part-mag_T2w.json")["EchoTime"] == 0.1
    assert not found


@pytest.mark.parametrize(("first", "second"), [("raw", "derivative"), ("derivative", "raw")])
def test_layouts_do_not_mix(source, first, second):
    run(source, layout=first)
    with pytest.raises(mri_lra.OutputError, match=f"has the {first} layout"):
        run(source, layout=second, force=True)
    with pytest.raises(mri_lra.OutputError, match=f"has the {first} layout"):
        summarise_bids(source, source.with_name("out"), layout=second)


def test_a_dry_run_and_a_wrong_layout_write_nothing(source):
    assert statuses(run(source, dry_run=True))[T1] == "pending"
    out = source.with_name("out")
    assert cli("bids", source, out, "participant", "--layout", "flat").exit_code == 2
    assert not out.exists()


@pytest.mark.parametrize("layout", ["raw", "derivative"])
def test_computed_asl_volumes_keep_their_values_and_have_no_say(source, layout):
    results = []
    for scale in (1, 50):
        data = asl(source / "sub-01", "sub-01", scale=scale)
        scans = run(source, layout=layout, series="_asl", sigma=None, reports=True).scans
        (row,) = (scan for scan in scans if scan.status == "denoised")
        assert "kept-volumes" in [notice.code for notice in row.notices]
        result = load(source.with_name("out") / row.output)
        assert np.array_equal(result[..., KEPT], data[..., KEPT])
        results.append((row, result[..., IMAGES]))
    (first, ours), (second, theirs) = results
    assert np.array_equal(ours, theirs)
    assert ours[10:14, 10:14].std() < 0.6 * data[10:14, 10:14, :, IMAGES].std()
    assert (first.sigma, first.snr, first.verdict) == (second.sigma, second.snr, second.verdict)
    assert first.advice == "use"


def test_asl_without_images_is_left_alone_and_a_wrong_table_is_named(source):
    folder = source / "sub-01"
    asl(folder, "sub-01_run-1", ("deltam", "n/a"))
    for name in ("sub-01_run-2", "sub-01_run-3"):
        asl(folder, name)
    write(folder / "perf/sub-01_run-2_aslcontext.tsv", "volume_type\ncontrol\n")
    (folder / "perf/sub-01_run-3_aslcontext.tsv").unlink()
    nifti(folder / "perf/sub-01_m0scan.nii.gz")
    result = run(source, series=["_asl", "_m0scan"])
    found = [scan.status for scan in result.scans if "perf" in scan.name]
    assert found == ["denoised", "skipped", "failed", "skipped"]
    assert "run-2_aslcontext.tsv: it lists 1 volumes" in result.failed[0].reason
    assert same(source, "sub-01/perf/sub-01_run-1_asl.nii.gz")


def test_asl_echoes_share_one_inherited_table(source):
    folder = source / "sub-01"
    data = [asl(folder, f"sub-01_echo-{echo}", scale=echo) for echo in (1, 2)]
    for table in list(folder.glob("perf/*.tsv")):
        table.replace(folder / "sub-01_aslcontext.tsv")
    assert run(source, series="_asl").counts["denoised"] == 2
    for before, path in zip(data, sorted(source.parent.glob("out/*/perf/*.gz")), strict=True):
        changed = (load(path) != before).any(axis=(0, 1, 2))
        assert list(np.flatnonzero(changed)) == IMAGES


def test_swapped_arguments_never_replace_the_source(source):
    run(source)
    before = (source / T1).read_bytes()
    with pytest.raises(mri_lra.OutputError, match="Give the source first"):
        run_bids(source.with_name("out"), source, layout="raw", force=True)
    assert (source / T1).read_bytes() == before


def test_a_result_never_gives_way_to_a_raw_copy(source):
    with warns("copied-raw"):
        run(source)
    write(source / T1.replace(".nii.gz", ".json"), {"EchoTime": 0.004})
    with warns("outdated"):
        run(source, series="_dwi")
    assert not same(source, T1)


def test_copies_outlive_a_dropped_link_and_another_source(source, tmp_path):
    out, fmap = source.with_name("out"), "sub-01/fmap/sub-01_dir-AP_epi.nii.gz"
    other = shutil.copytree(source, tmp_path / "other")
    write(source / "CHANGES", "1.0")
    run(source)
    (source / fmap).unlink()
    (source / fmap).symlink_to(tmp_path / "absent")
    run(source)
    run(other, participant_label="02")
    assert (out / fmap).exists()
    assert (out / "CHANGES").exists()
