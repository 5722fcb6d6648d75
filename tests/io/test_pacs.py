"""A real Orthanc, started on loopback, takes denoised series into their source's study."""

import http.client
import json
import socket
import subprocess
import time

import pytest

import mri_lra
from tests.io import builders as make
from tests.io import oracles


@pytest.fixture(scope="module")
def orthanc(tmp_path_factory):
    program, folder = oracles.tool("Orthanc"), tmp_path_factory.mktemp("orthanc")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    settings = {
        "Name": folder.name,
        "StorageDirectory": str(folder),
        "IndexDirectory": str(folder),
        "HttpPort": port,
        "HttpBindAddresses": ["127.0.0.1"],
        "RemoteAccessAllowed": False,
        "DicomServerEnabled": False,
    }
    (folder / "orthanc.json").write_text(json.dumps(settings))

    def ask(path, body=None):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
        connection.request("POST" if body else "GET", path, body)
        with connection.getresponse() as response:
            assert response.status == 200, response.read()
            return json.load(response)

    server = subprocess.Popen([program, folder / "orthanc.json"], stderr=subprocess.DEVNULL)
    try:
        for _ in range(600):
            try:
                assert ask("/system")["Name"] == folder.name
                break
            except ConnectionError:
                assert server.poll() is None, "Orthanc did not start"
                time.sleep(0.05)
        yield ask
    finally:
        server.kill()
        server.wait()


def check_new_series_in_same_study(orthanc, source, output):
    mri_lra.denoise_file(source, output, **make.KNOWN_NOISE)
    before, after = (
        [orthanc("/instances", path.read_bytes()) for path in sorted(folder.iterdir())]
        for folder in (source, output)
    )
    assert [answer["Status"] for answer in after] == ["Success"] * len(before)
    (study,) = {answer["ParentStudy"] for answer in before + after}
    (series,) = {answer["ParentSeries"] for answer in after}
    assert series != before[0]["ParentSeries"] and series in orthanc(f"/studies/{study}")["Series"]
    assert orthanc(f"/series/{series}")["MainDicomTags"]["SeriesDescription"].endswith("_LRA")


def test_generated_classic_and_enhanced(orthanc, tmp_path):
    for name, datasets in (("a", make.classic(make.noisy())), ("b", [make.enhanced(make.noisy())])):
        source = make.save(datasets, tmp_path / name)
        check_new_series_in_same_study(orthanc, source, tmp_path / f"{name}_out")


@pytest.mark.parametrize("name", ["siemens_t1_sag", "siemens_xa_enh_acr"])
def test_scanner_exports(name, orthanc, real_data, tmp_path):
    check_new_series_in_same_study(orthanc, real_data / "dicom" / name, tmp_path)
