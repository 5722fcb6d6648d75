import json
import tempfile
from pathlib import Path

import nibabel as nib
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from roifile import ROI_OPTIONS, ROI_SUBTYPE, ROI_TYPE, ImagejRoi, roiwrite
from skimage.draw import polygon2mask

from mri_lra import InputError, OptionError
from mri_lra.rois.files import read_rois, write_rois
from mri_lra.rois.files.labels import LabelOptions
from mri_lra.rois.region import Roi
from tests.notices import codes
from tests.quality.simulation import as_scan, box

GRID = (40, 30, 5)
AFFINE = np.array([[-2.0, 0, 0, 40], [0, -2, 0, 30], [0, 0, 4, -8], [0, 0, 0, 1]])
SCAN = as_scan(np.ones(GRID), affine=AFFINE, name="scan")
BOX = box(GRID, (10, 16), (4, 12), (1, 2))
HEADER = "name,role,shape,slice,x,y,width,height"


def masks(path, scan=SCAN, **options):
    return {roi.name: roi.mask() for roi in read_rois(path, [scan], **options)[0]}


def table(tmp_path, text, encoding="utf-8"):
    (tmp_path / "rois.csv").write_bytes(text.encode(encoding))
    return tmp_path / "rois.csv"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (f"{HEADER}\nnúcleo,signal,rectangle,1,10,4,6,8", "utf-8"),
        (
            f"{HEADER}\r\n\r\n,,,,,,,\r\nnúcleo, Signal, RECTANGLE, 1.0, 10, 4, 6, 8,,\r\n",
            "utf-8-sig",
        ),
        (
            f"QA;;\n\n{HEADER.upper().replace(',', ';')}\nnúcleo;signal;rectangle;1;10,0;4;6;8",
            "cp1252",
        ),
        (f"{HEADER}\nnúcleo,signal,rectangle,1,10,4,6,8\n".replace(",", "\t"), "utf-16"),
        (f'sep=,\r{HEADER}\r# note\r"núcleo","signal","rectangle","1","10,0","4","6","8"', "utf-8"),
        (
            ",Y (px),X (px),Height,Width,Slice,Notes,Shape,Role,Name\n,4,10,8,6,1,ok,rect,,núcleo",
            "utf-8",
        ),
    ],
)
def test_a_table_reads_as_spreadsheets_save_it(tmp_path, text, encoding):
    assert np.array_equal(masks(table(tmp_path, text, encoding))["núcleo"], BOX)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("signal,rectangle,1,36,4,6,8", "out of bounds"),
        ("signal,rectangle,1,-1,4,6,8", "out of bounds"),
        ("signal,rectangle,5,10,4,6,8", "slice 5"),
        ("signal,rectangle,-1,10,4,6,8", "slice -1"),
        ("signal,rectangle,1,10,4,0,8", "empty"),
        ("signal,rectangle,1,10,4,6", "no height"),
        ("signal,rectangle,,10,4,6,8", "no slice"),
        ("signal,rectangle,1,10,5,4,6,8", "more cells"),
        ("signal,rectangle,1,nan,4,6,8", "x 'nan'"),
        ("signal,rectangle,1,1.024,4,6,8", "thousands"),
        ("signal,star,1,10,4,6,8", "shape 'star'"),
        ("fat,rectangle,1,10,4,6,8", "role 'fat'"),
    ],
)
def test_a_bad_row_is_an_error_that_names_it(tmp_path, row, cause):
    with pytest.raises(InputError, match=f"line 2: ROI 'liver'.*{cause}"):
        masks(table(tmp_path, f"{HEADER}\nliver,{row}"))


def test_rows_go_to_their_stack_and_volume(tmp_path):
    other = as_scan(np.ones((*GRID, 2)), name="other")
    rows = "a,signal,oval,1,0,0,8,8,Other,1\nb,air,rect,all,0,0,2,2,0,\nc,air,oval,0,0,0,2,2,x,"
    path, options = table(tmp_path, f"{HEADER},stack,volume\n{rows}"), LabelOptions()
    (b,), (a,) = read_rois(path, [SCAN, other], options=options)
    assert codes(options.notices) == ["roi-stray"]
    assert (a.name, a.volume, a.size) == ("a", 1, 52)
    assert (b.name, b.volume, b.size) == ("b", None, 20)


def test_the_stored_table_keeps_loading():
    (rois,) = read_rois(Path(__file__).parents[1] / "fixtures/rois/table.csv", [SCAN])
    assert [(r.name, r.role, r.size) for r in rois] == [
        ("=liver", "signal", 100),
        ("air", "air", 150),
    ]


@pytest.mark.parametrize("name", ["rois.csv", "rois.seg.nrrd"])
@given(
    drawn=arrays(bool, (2, 6, 5, 3)).filter(lambda both: both.any(axis=(1, 2, 3)).all()),
    axis=st.integers(0, 2),
    label=st.sampled_from(["=1+1", "'@a", 'a,"b";c', "é 100%41", "# 1", "k:=v", "a\\n"]),
)
def test_saved_rois_read_back_exactly(name, drawn, axis, label):
    scan = as_scan(np.ones((6, 5, 3)), affine=AFFINE, slice_axis=axis)
    rois = [Roi.from_mask(label, "signal", drawn[0]), Roi.from_mask("air", "air", drawn[1])]
    with tempfile.TemporaryDirectory() as folder:
        write_rois(Path(folder, name), [scan], [rois])
        found = masks(Path(folder, name), scan)
    assert list(found) == [label, "air"]
    assert np.array_equal(list(found.values()), drawn)


@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd", ".mha"])
def test_a_label_image_is_matched_through_geometry(tmp_path, suffix):
    turned = nib.Nifti1Image(BOX.astype(np.uint8) * 7, AFFINE).as_reoriented(
        [[1, -1], [0, 1], [2, -1]]
    )
    nib.save(turned, tmp_path / "labels.nii.gz")
    sitk.WriteImage(sitk.ReadImage(tmp_path / "labels.nii.gz"), tmp_path / f"copy{suffix}")
    assert np.array_equal(masks(tmp_path / f"copy{suffix}")["label-7"], BOX)


@pytest.mark.parametrize(
    ("values", "shift", "cause"),
    [
        (BOX * 1.0, 500, "'label-1' is out of bounds"),
        (BOX * 1.0, 26, "'label-1' is out of bounds"),
        (BOX * 0.0, 0, "empty"),
        (BOX * 0.4, 0, "fractions"),
    ],
)
def test_a_bad_label_image_is_an_error(tmp_path, values, shift, cause):
    moved = AFFINE.copy()
    moved[0, 3] += shift
    nib.save(nib.Nifti1Image(values, moved), tmp_path / "labels.nii")
    with pytest.raises(InputError, match=cause):
        masks(tmp_path / "labels.nii")


def segmentation(tmp_path, **extra):
    """Two overlapping segments in two layers, cropped to the voxels from (10, 4, 1)."""
    layers = np.zeros((2, 6, 8, 1), np.uint8)
    layers[0], layers[1, :2] = 3, 1
    header = {
        "space": "left-posterior-superior",
        "kinds": ["list", "domain", "domain", "domain"],
        "space directions": [[np.nan] * 3, [2, 0, 0], [0, 2, 0], [0, 0, 4]],
        "space origin": [-20, -22, -4],
        **{"Segment0_Name": "XX", "Segment0_Layer": "0", "Segment0_LabelValue": "3"},
        **{"Segment1_Name": "Background", "Segment1_Layer": "1", "Segment1_LabelValue": "1"},
        **extra,
    }
    path = tmp_path / "a.seg.nrrd"
    nrrd.write(str(path), layers, header)
    path.write_bytes(path.read_bytes().replace(b"XX", "Läsion".encode(), 1))
    return path


def test_a_cropped_layered_slicer_segmentation(tmp_path):
    lesion, air = read_rois(segmentation(tmp_path), [SCAN])[0]
    assert (lesion.name, air.role) == ("Läsion", "air")
    assert np.array_equal(lesion.mask(), BOX)
    assert np.array_equal(air.mask(), box(GRID, (10, 12), (4, 12), (1, 2)))


@pytest.mark.parametrize("version", [1, 2])
def test_stored_segmentations_keep_loading(version):
    found = masks(Path(__file__).parents[1] / f"fixtures/rois/version_{version}.seg.nrrd")
    assert np.array_equal(found["Läsion 5%"], BOX)


@pytest.mark.parametrize("name", ["Läsion 头部", "50%25 = a:b", 'a\\b "c"', "two\nlines"])
def test_itk_and_so_slicer_reads_a_segments_name_as_it_was_given(tmp_path, name):
    write_rois(path := tmp_path / "a.seg.nrrd", [SCAN], [[Roi.from_mask(name, "signal", BOX)]])
    assert sitk.ReadImage(path).GetMetaData("Segment0_Name") == name
    assert list(masks(path)) == [name]


def test_a_freesurfer_label_image(tmp_path):
    turned = nib.Nifti1Image(BOX.astype(np.int32) * 1035, AFFINE).as_reoriented(
        [[0, 1], [2, -1], [1, -1]]
    )
    nib.save(nib.MGHImage(turned.dataobj, turned.affine), tmp_path / "aparc+aseg.mgz")
    assert np.array_equal(masks(tmp_path / "aparc+aseg.mgz")["label-1035"], BOX)


def test_an_empty_segment_is_named(tmp_path):
    extra = {"Segment2_Name": "spleen", "Segment2_Layer": "0", "Segment2_LabelValue": "9"}
    (rois,) = read_rois(segmentation(tmp_path, **extra), [SCAN])
    assert [(roi.name, roi.problem[:8]) for roi in rois if roi.problem] == [("spleen", "is empty")]


def markups(tmp_path, **fields):
    path = tmp_path / "box.mrk.json"
    markup = {"type": "ROI", "center": [-15, -15, -4], "size": [12, 16, 4], **fields}
    path.write_text(json.dumps({"markups": [markup]}))
    return path


@pytest.mark.parametrize(
    "fields",
    [
        {"coordinateSystem": "LPS", "orientation": [-1, 0, 0, 0, -1, 0, 0, 0, 1]},
        {"coordinateSystem": "RAS", "center": [15, 15, -4]},
        {
            "coordinateUnits": ["um", "UCUM", "micrometer"],
            "center": [-15e3, -15e3, -4e3],
            "size": [12e3, 16e3, 4e3],
        },
        {"center": None, "controlPoints": [{"position": [-15, -15, -4]}]},
        {"orientation": [0, 0, 1, 1, 0, 0, 0, 1, 0], "size": [16, 4, 12]},
    ],
)
def test_a_slicer_box(tmp_path, fields):
    assert np.array_equal(masks(markups(tmp_path, **fields))["box"], BOX)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"center": [-38, -15, -4]}, "'box' is out of bounds"),
        ({"center": [-15, -15, 90]}, "'box' is out of bounds"),
        ({"size": [12, 0, 4]}, "'box' is empty"),
        ({"size": "large"}, "3 numbers"),
        ({"type": "Fiducial"}, "no markup of type ROI"),
    ],
)
def test_a_bad_slicer_box_is_an_error(tmp_path, fields, cause):
    with pytest.raises(InputError, match=cause):
        masks(markups(tmp_path, **fields))


def drawing(**fields):
    shape = {"roitype": ROI_TYPE.RECT, "left": 10, "right": 16, "top": 4, "bottom": 12}
    return ImagejRoi(**{**shape, "name": "r", "position": 2, **fields})


def test_imagej_slices_need_an_explicit_order(tmp_path):
    drawing().tofile(path := tmp_path / "r.roi")
    with pytest.raises(OptionError, match="roi_slice_order="):
        masks(path)
    assert np.array_equal(masks(path, slice_order="same")["r"], BOX)
    assert np.array_equal(masks(path, slice_order="reversed")["r"], BOX[..., ::-1])


def test_an_imagej_set_of_a_polygon_and_an_oval(tmp_path):
    corners = np.array([[3, 2], [30, 6], [12, 12], [8, 27]])
    polygon = ImagejRoi.frompoints(corners, name="p")
    roiwrite(
        path := tmp_path / "RoiSet.zip",
        [polygon, drawing(roitype=ROI_TYPE.OVAL, right=18, position=0)],
    )
    found = masks(path, as_scan(np.ones(GRID[:2])))
    assert np.array_equal(found["p"][..., 0], polygon2mask(GRID[:2], corners - 0.5 + [1e-6, 0]))
    assert found["r"].sum() == 52


def test_a_spline_fitted_polygon_covers_what_it_does_in_imagej(tmp_path):
    polygon = ImagejRoi.frompoints(np.array([[10, 6], [30, 8], [26, 24], [8, 20]]), name="p")
    polygon.options |= ROI_OPTIONS.SPLINE_FIT
    polygon.tofile(path := tmp_path / "p.roi")
    # ImageJ 1.53t fills 450 pixels. The polygon itself has an area of 294.
    assert masks(path, as_scan(np.ones(GRID[:2])))["p"].sum() == 450


def test_curves_in_a_composite_are_followed(tmp_path):
    """A square with a hole that is bounded by a parabola, and by a cubic that is the same curve."""
    square = [0, 2, 2, 1, 38, 2, 1, 38, 28, 1, 2, 28, 4]
    x, y = np.indices(GRID[:2]) + 0.5
    hole = (y > 4) & (y < 22 - (x - 20) ** 2 / 8)
    expected = (abs(x - 20) < 18) & (abs(y - 15) < 13) & ~hole
    for curve in ([2, 20, 40, 32, 4], [3, 16, 28, 24, 28, 32, 4]):
        steps = np.array([*square, 0, 8, 4, *curve, 4], np.float32)
        shape = drawing(multi_coordinates=steps, shape_roi_size=len(steps), position=0)
        shape.tofile(path := tmp_path / "c.roi")
        assert np.array_equal(masks(path, as_scan(np.ones(GRID[:2])))["r"][..., 0], expected)


def test_text_labels_are_not_regions(tmp_path):
    label = drawing(subtype=ROI_SUBTYPE.TEXT, name="t", text="liver", text_name="Arial")
    roiwrite(path := tmp_path / "RoiSet.zip", [label, drawing()])
    options = LabelOptions()
    assert list(masks(path, slice_order="same", options=options)) == ["r"]
    assert codes(options.notices) == ["roi-annotations"]
    label.tofile(tmp_path / "t.roi")
    with pytest.raises(InputError, match="only text labels"):
        masks(tmp_path / "t.roi", slice_order="same")


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"right": 50}, "out of bounds"),
        ({"position": 6}, "out of bounds"),
        ({"position": 0}, "no slice"),
        ({"roitype": ROI_TYPE.LINE}, "no area"),
    ],
)
def test_a_bad_imagej_roi_is_named(tmp_path, fields, cause):
    drawing(**fields).tofile(tmp_path / "a.roi")
    with pytest.raises(InputError, match=f"ROI 'r'.*{cause}"):
        masks(tmp_path / "a.roi", slice_order="same")


@pytest.mark.parametrize("name", ["a.csv", "a.roi", "a.zip", "a.json", "a.nrrd", "a.nii", "a.xlsx"])
@pytest.mark.parametrize("content", [b"", b"\x00\xff\x13 junk\n" * 20])
def test_a_damaged_file_is_an_error_that_names_it(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=name):
        masks(tmp_path / name)
