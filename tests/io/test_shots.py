"""The shots and the averages of raw files."""

import numpy as np
import pytest

import mmvdist as mmv
from mmvdist.cli.main import main
from tests.io import samples

K = samples.kspace(3, (16, 24))
ORDER = np.argsort(np.arange(16) % 4, kind="stable")  # four interleaved trains of four lines
TRAINS, ECHOES = np.divmod(np.arange(16), 4)


@pytest.fixture
def opened(tmp_path):
    def write_and_open(readouts, **options):
        xml = samples.header(samples.encoding((24, 16, 1)))
        (tmp_path / "scan.h5").unlink(missing_ok=True)
        samples.write_ismrmrd(tmp_path / "scan.h5", xml, readouts)
        return mmv.open_scan(tmp_path / "scan.h5", **options)

    return write_and_open


def in_trains(name, values):
    pairs = zip(samples.lines(K, ORDER), values.tolist(), strict=True)
    return [readout | {name: value} for readout, value in pairs]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("segment", TRAINS),
        ("segment", ECHOES),
        ("acquisition_time_stamp", 900 * TRAINS + 4 * ECHOES),
    ],
    ids=["the segment counts shots", "the segment counts echoes", "pauses"],
)
def test_shots_come_from_counters_or_times(opened, name, values):
    shots = opened(in_trains(name, values))["shots"]
    assert shots.dims == ("ky",)
    np.testing.assert_array_equal(shots, np.arange(16) % 4)


def test_lines_at_a_steady_pace_have_no_shots(opened):
    assert "shots" not in opened(in_trains("acquisition_time_stamp", 40 * np.arange(16)))


def test_a_siemens_file_counts_the_echoes(tmp_path):
    readouts = in_trains("Seg", ECHOES)
    samples.write_twix(tmp_path / "scan.dat", [(samples.protocol((16, 24)), readouts)])
    np.testing.assert_array_equal(mmv.open_scan(tmp_path / "scan.dat")["shots"], np.arange(16) % 4)


def test_a_converted_scan_keeps_its_shots(opened, tmp_path):
    opened(in_trains("segment", TRAINS))
    assert main(["convert", str(tmp_path / "scan.h5"), str(tmp_path / "scan.zarr")]) == 0
    np.testing.assert_array_equal(mmv.open_scan(tmp_path / "scan.zarr")["shots"], np.arange(16) % 4)


def averaged(*repeats):
    noise = 0.002 * np.random.default_rng(0).normal(size=(len(repeats), *K.shape, 2)) @ [1, 1j]
    each = enumerate(np.array(repeats) + noise)
    return [readout for number, one in each for readout in samples.lines(one, average=number)]


def gap(scan):
    return np.linalg.norm(scan["kspace"].values - K) / np.linalg.norm(K)


@pytest.mark.parametrize("phases", [np.pi, np.random.default_rng(0).uniform(-3, 3, (16, 1))])
def test_averages_whose_phases_disagree_do_not_cancel(opened, phases):
    readouts = averaged(K, K * np.exp(1j * phases))
    with pytest.warns(mmv.InputWarning, match="averages that disagree"):
        scan = opened(readouts)
    assert gap(scan) < 0.005
    np.testing.assert_array_equal(scan["kspace"][1:2], scan["kspace"].values[1:2])
    assert mmv.mri.reconstruct(scan).attrs["corrections"] == "averages"
    assert gap(opened(readouts, correct="none")) > 0.5


def test_a_stray_average_is_left_out(opened):
    stray = K.copy()
    stray[:, 5] += 3
    with pytest.warns(mmv.InputWarning, match="averages that disagree"):
        assert gap(opened(averaged(K, stray, K))) < 0.005


def test_averages_that_agree_are_left_as_they_are(opened):
    readouts = averaged(K, K, K)
    plain = opened(readouts, correct="none")["kspace"].values
    np.testing.assert_array_equal(opened(readouts)["kspace"], plain)
