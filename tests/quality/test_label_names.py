"""Lookup tables, probability maps, and labels that miss the scan."""

import nibabel as nib
import numpy as np
import pytest

from mri_lra import InputError, MriLraWarning, OptionError, measure_snr
from mri_lra.rois.files import read_lookup
from tests.quality.simulation import acquire, as_scan, box, codes, disc

SCAN = as_scan(acquire(np.random.default_rng(0), disc(64, 2) * 20.0))
LEFT, RIGHT, MIDDLE = (box(SCAN.data.shape, (x, x + 5), (25, 35)) for x in (20, 40, 30))
LABELS = (2 * LEFT + 41 * RIGHT + 7 * MIDDLE).astype(np.int16)
TABLES = {
    "freesurfer": "#No. Label Name:  R G B A\n\n0   Unknown  0 0 0 0\n2\tWM   245 245 245 0\n"
    "41  WM\t\t0\t225\t0\t0\n",
    "bids": "index\tname\tabbreviation\n2\tWM\tw\n41\tWM\tw\n7\tn/a\tn/a\n",
    "reordered": "color\tname\tmapping\tindex\n#ffffff\tWM\t1\t2\n#ff0000\tWM\t1\t41\n",
    "two columns": "2 WM\n41 WM  # right\n",
    "name first": "WM,2\r\nWM,41\r\n",
    "spreadsheet": '\ufeffLabels of the study;\n\nLabel;Name\n2,0;"WM"\n41; WM \n;\n',
    "itk-snap": '# IDX -R- -G- -B-\n 2  255 0 0  1 1 1  "WM"\n 41  0 255 0  1 1 1  "WM"\n',
}


def sizes(result):
    return {roi.name: roi.voxels for roi in result.stacks[0].rois if not roi.automatic}


def saved(path, values, affine=SCAN.affine):
    nib.save(nib.Nifti1Image(values, affine), path)
    return path


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_names_and_merges_labels(tmp_path, kind):
    (table := tmp_path / "names.txt").write_text(TABLES[kind], "utf-8")
    assert sizes(measure_snr(SCAN, LABELS, roi_names=table)) == {"WM": 200, "label-7": 100}


@pytest.mark.parametrize("line", ["14 3rd ventricle, upper", '14,"3rd ventricle, upper"'])
def test_names_may_hold_spaces_and_commas(tmp_path, line):
    (table := tmp_path / "names.txt").write_text(line)
    assert read_lookup(table).name_of(14) == "3rd ventricle, upper"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "names no label"),
        ("2 WM\n41 WM\n2 GM\n", "lines 1 and 3: label 2 is named both"),
        ("7 CSF\n2 41 WM\n", "line 2"),
        ("2;WM\n1 035;insula\n", "line 2"),
        ("index,name\n2.5,WM\n", "line 2"),
    ],
)
def test_an_unclear_table_is_an_error(tmp_path, text, cause):
    (table := tmp_path / "names.txt").write_text(text)
    with pytest.raises(InputError, match=f"names.txt.*{cause}"):
        measure_snr(SCAN, LABELS, roi_names=table)


def test_probability_maps_are_thresholded_and_named(tmp_path):
    grades = (0.9 * LEFT + 0.6 * RIGHT + 0.2 * MIDDLE).astype(np.float32)
    path = saved(tmp_path / "sub-01_label-GM_probseg.nii.gz", grades)
    assert sizes(measure_snr(SCAN, path)) == {"GM": 100}
    assert sizes(measure_snr(SCAN, path, roi_threshold=0.5)) == {"GM": 200}
    assert sizes(measure_snr(SCAN, {"grey": grades})) == {"grey": 100}
    both = saved(tmp_path / "tpm.nii", np.stack([grades, 0.95 * (RIGHT | MIDDLE)], axis=3))
    (table := tmp_path / "names.txt").write_text("2 WM")
    assert sizes(measure_snr(SCAN, both, roi_names=table)) == {"tpm-1": 100, "WM": 200}
    with pytest.raises(OptionError, match="roi_threshold"):
        measure_snr(SCAN, path, roi_threshold=0)


def test_a_map_in_bytes_is_not_taken_for_labels(tmp_path):
    grades = (np.random.default_rng(0).integers(1, 256, LEFT.shape) * LEFT).astype(np.uint8)
    path = saved(tmp_path / "grey.nii", grades)
    with pytest.raises(InputError, match="roi_threshold= on the map's own scale"):
        measure_snr(SCAN, path)
    assert sizes(measure_snr(SCAN, path, roi_threshold=128)) == {"grey": (grades >= 128).sum()}


def test_labels_outside_the_scan_are_reported_and_skipped(tmp_path):
    taller = np.pad(LABELS, ((0, 0), (0, 0), (0, 6)))
    taller[20:30, 20:30, 6] = 99
    paths = [saved(tmp_path / "all.nii", taller), saved(tmp_path / "one.nii", taller // 99)]
    with pytest.warns(MriLraWarning, match="'label-99', 'label-1' are skipped.*outside"):
        result = measure_snr(SCAN, paths)
    assert sizes(result) == {"label-2": 100, "label-7": 100, "label-41": 100}
    assert "roi-skipped" in codes(result, "warning")


@pytest.mark.parametrize(
    "text",
    [
        '"","ROI","Description"\n"1",2,"wm"\n"2",41,"gm"\n',
        '"";"ROI";"Description"\n"1";2;"wm"\n"2";41;"gm"\n',
        '"ROI" "Description"\n"1" 2 "wm"\n"2" 41 "gm"\n',
        '"ROI"\t"Description"\n"1"\t2\t"wm"\n"2"\t41\t"gm"\n',
        '"","V1","V2"\n"1",2,"wm"\n"2",41,"gm"\n',
        ",Nummer,Gewebe\n7,2,wm\n3,41,gm\n",
        ",Unnamed: 0,Nummer,Gewebe\n0,0,2,wm\n1,1,41,gm\n",
        ",0,1\n0,2,wm\n1,41,gm\n",
        ",name\n2,wm\n41,gm\n",
        "0,2,wm\n1,41,gm\n",
        "index,label,name\n0,2,wm\n1,41,gm\n",
        "value,hemisphere,description\n2,L,wm\n41,R,gm\n",
        "Wert,Seite,Gewebe\n2,L,wm\n41,R,gm\n",
        '2\t255\t0\t0\t1\t1\t1\t"wm"\n41\t0\t255\t0\t1\t1\t1\t"gm"\n',
        "2,L,wm\n41,R,gm\n",
        "2,wm,245,245,245,0\n41,gm,0,225,0,0\n",
        "Labels of 2024\n2 wm\n41 gm\n",
    ],
)
def test_columns_are_found_by_heading_or_content(tmp_path, text):
    (table := tmp_path / "names.csv").write_text(text)
    assert list(map(read_lookup(table).name_of, (0, 1, 2, 41))) == [None, None, "wm", "gm"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2.5,wm\n41,gm\n", "line 1"),
        ("#N/A,wm\n41,gm\n", "line 1"),
        ("value,side,name\n2,L,\n41,R,\n", "names is empty"),
        ("2x,wm\n41,gm\n", "line 1"),
        (",wm\n41,gm\n", "line 1"),
        ("2.5 wm\n41 gm\n", "line 1"),
        ("2 41 wm\n7 csf\n", "line 1"),
        ("old,new,name\n2,3,wm\n41,4,gm\n", "numbers could be in column 'old' or 'new'"),
        ("value,short,long\n2,wm,white\n", "names could be in column 'short' or 'long'"),
        ("2,3,wm\n41,4,gm\n", "column 1 or 2"),
        ("1,20,wm\n2,30,gm\n", "column 1 or 2"),
        ("0,wm,1\n1,gm,2\n", "column 1 or 3"),
        ("index,name,label\n0,wm,1\n1,gm,2\n", "'index' or 'label'"),
        ("No,Name,Label\n1,wm,2\n2,gm,1\n", "'No' or 'Label'"),
    ],
)
def test_a_bad_first_row_or_ambiguous_columns_are_refused(tmp_path, text, cause):
    (table := tmp_path / "names.csv").write_text(text)
    with pytest.raises(InputError, match=f"names.csv.*{cause}"):
        read_lookup(table)


def test_an_index_that_counts_the_rows_is_the_label_beside_other_figures(tmp_path):
    (table := tmp_path / "names.csv").write_text("index,volume,name\n1,2000,wm\n2,3000,gm\n")
    assert read_lookup(table).name_of(2) == "gm"
