"""Echo times and field strength, from the file that states them to a result and its export."""

import numpy as np
import pydicom
import pytest
import scipy.io

import mmvdist as mmv
from mmvdist.cli.main import main
from tests.io import samples

ECHOES = np.multiply.outer([1, 0.7, 0.5], samples.kspace(grid=(16, 20))).astype("c8")
PLACED = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


def ismrmrd(path, times, contrasts=(0, 1, 2), tesla=3, hertz=123_200_000):
    stated = "".join(f"<TE>{time}</TE>" for time in times)
    xml = samples.header(
        f"<acquisitionSystemInformation><systemFieldStrength_T>{tesla}</systemFieldStrength_T>"
        "</acquisitionSystemInformation><experimentalConditions>"
        f"<H1resonanceFrequency_Hz>{hertz}</H1resonanceFrequency_Hz></experimentalConditions>",
        samples.encoding((20, 16, 1)),
        f"<sequenceParameters>{stated}</sequenceParameters>",
    )
    readouts = [one for n in contrasts for one in samples.lines(ECHOES[n], contrast=n, **PLACED)]
    samples.write_ismrmrd(path, xml, readouts)
    return path


def test_they_reach_the_result_and_its_dicom_files(tmp_path, capsys):
    raw, scan, result = ismrmrd(tmp_path / "a.h5", [2.5, 5, 7.5]), tmp_path / "s", tmp_path / "r"
    assert main(["convert", str(raw), str(scan)]) == main(["info", str(scan)]) == 0
    assert "2.5, 5, 7.5 ms" in capsys.readouterr().out
    found = mmv.mri.reconstruct(mmv.open_scan(scan), joint="contrast", store=result)
    assert found["echo_time_ms"].dims == ("contrast",)
    assert found["echo_time_ms"].values.tolist() == [2.5, 5, 7.5]
    assert found.attrs["field_strength_t"] == pytest.approx(123.2 / 42.5775, 1e-4)
    assert main(["export", str(result), str(tmp_path / "out.dcm")]) == 0
    files = map(pydicom.dcmread, sorted((tmp_path / "out.dcm").iterdir()))
    assert [file.EchoTime for file in files] == [2.5, 5, 7.5]


@pytest.mark.parametrize(
    ("times", "contrasts", "expected"),
    [
        ([4, 8, 12], (0, 2), [4, 12]),
        ([4, 8, 12], (1,), 8),
        ([4], (0, 1), None),
        ([4, 0], (0, 1), None),
    ],
)
def test_each_echo_gets_its_own_time_or_none_does(tmp_path, times, contrasts, expected):
    found = mmv.open_scan(ismrmrd(tmp_path / "a.h5", times, contrasts)).coords.get("echo_time_ms")
    assert (found if found is None else found.values.tolist()) == expected


@pytest.mark.parametrize(("tesla", "hertz", "expected"), [(3, 32_586_000, 3), (5e4, 2e12, None)])
def test_another_nucleus_or_a_placeholder_gives_no_wrong_field(tmp_path, tesla, hertz, expected):
    scan = mmv.open_scan(ismrmrd(tmp_path / "a.h5", [], tesla=tesla, hertz=hertz))
    assert scan.attrs.get("field_strength_t") == expected


@pytest.mark.parametrize("is_pulseq", [False, True])
def test_a_siemens_protocol_tells_them_unless_it_played_pulseq(tmp_path, is_pulseq):
    settings = {f"alTE[{n}]": 2460 * (n + 1) for n in range(5)}
    settings["sTXSPEC.asNucleusInfo[0].lFrequency"] = 63_866_217
    settings |= {"tSequenceFileName": '"pulseq"'} if is_pulseq else {}
    readouts = [one for n in range(2) for one in samples.lines(ECHOES[n], Eco=n)]
    samples.write_twix(tmp_path / "a.dat", [(samples.protocol((16, 20), **settings), readouts)])
    scan = mmv.open_scan(tmp_path / "a.dat")
    assert scan.attrs["field_strength_t"] == pytest.approx(1.5)
    assert ("echo_time_ms" not in scan.coords) == is_pulseq
    assert is_pulseq or scan["echo_time_ms"].values.tolist() == [2.46, 4.92]


def test_a_matlab_file_may_hold_them_in_seconds(tmp_path):
    content = {"kspace": ECHOES, "TE": [0.002, 0.004, 0.006], "FieldStrength": 1.5}
    scipy.io.savemat(tmp_path / "a.mat", {"scan": content})
    with pytest.warns(mmv.InputWarning, match="in seconds"):
        scan = mmv.open_scan(tmp_path / "a.mat", dims="echo,coil,ky,kx")
    assert scan["echo_time_ms"].values.tolist() == [2, 4, 6]
    assert scan.attrs["field_strength_t"] == 1.5


def test_real_files(shared):
    scan = mmv.open_scan(shared / "data/phantom_20ch_ismrmrd.h5")
    np.testing.assert_allclose(scan["echo_time_ms"], [4.92, 7.38])
