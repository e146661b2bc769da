import numpy as np
import pytest

from mmvdist.errors import InputError, InputWarning
from mmvdist.io.opening import open_scan
from tests.io import samples
from tests.io.samples import lines, protocol

K = samples.kspace(3, (16, 24))
PLAIN = protocol((16, 24))
IMAGE = lines(K, CenterLin=8)
NOISE = np.random.default_rng(0).normal(size=(3, 64, 2)) @ [1, 1j]


@pytest.fixture
def opened(tmp_path):
    def write_and_open(*measurements, modern=True, **options):
        samples.write_twix(tmp_path / "meas.dat", measurements, modern)
        return open_scan(tmp_path / "meas.dat", **options)

    return write_and_open


def by_twixtools(path):
    import twixtools

    twix = twixtools.read_twix(str(path), parse_pmu=False, parse_geometry=False, verbose=False)
    readouts = [block for block in twix[-1]["mdb"] if block.is_image_scan()]
    return np.stack([block.data for block in sorted(readouts, key=lambda b: b.cLin)], 1)


@pytest.mark.parametrize("modern", [True, False])
def test_only_imaging_readouts_count_as_twixtools_has_it(opened, tmp_path, modern):
    others = [{"data": 9 * K[:, 0], "flags": [f]} for f in ("SYNCDATA", "PHASCOR", "RTFEEDBACK")]
    scan = opened((PLAIN, others + IMAGE[::-1]), modern=modern)
    np.testing.assert_array_equal(scan["kspace"], by_twixtools(tmp_path / "meas.dat"))
    assert scan.attrs["recon_shape"] == [16, 12] and scan.attrs["voxel_size_mm"] == [2, 2]


def test_the_real_scan_equals_twixtools(shared):
    path = shared / "data" / "phantom_2ch_twix.dat"
    scan = open_scan(path)
    np.testing.assert_array_equal(scan["kspace"], by_twixtools(path))
    assert scan.attrs["recon_shape"] == [160, 160] and scan.attrs["voxel_size_mm"] == [1.25, 1.25]


def test_two_real_measurements_as_twixtools_writes_them(shared, tmp_path):
    import twixtools

    path = shared / "data" / "phantom_2ch_twix.dat"
    twixtools.write_twix(twixtools.read_twix(str(path), verbose=False) * 2, tmp_path / "two.dat")
    np.testing.assert_array_equal(open_scan(tmp_path / "two.dat")["kspace"], by_twixtools(path))


def test_a_scan_without_its_end_mark_is_named(tmp_path):
    samples.write_twix(tmp_path / "meas.dat", [(PLAIN, IMAGE)], modern=False)
    (tmp_path / "meas.dat").write_bytes((tmp_path / "meas.dat").read_bytes()[:-256])
    with pytest.warns(InputWarning, match="no end mark"):
        np.testing.assert_array_equal(open_scan(tmp_path / "meas.dat")["kspace"], K)


def test_the_last_measurement_is_read_with_the_noise_of_the_first(opened):
    adjustment = protocol((16, 24), **{"sRXSPEC.alDwellTime[0]": 10000})
    first = adjustment, [{"data": NOISE, "flags": ["NOISEADJSCAN"]}, *lines(2 * K, CenterLin=8)]
    scan = opened(first, (PLAIN, IMAGE))
    np.testing.assert_array_equal(scan["kspace"], K)
    expected = NOISE @ NOISE.conj().T / 64 * 4 / 0.793
    np.testing.assert_allclose(scan["noise_covariance"], expected, rtol=1e-5)
    np.testing.assert_array_equal(opened(first, (PLAIN, IMAGE), variable="1")["kspace"], 2 * K)
    with pytest.raises(InputError, match="measurements 1 to 2"):
        opened(first, (PLAIN, IMAGE), variable="3")


def test_a_separate_reference_scan_is_placed_by_its_own_centre(opened):
    reference = lines(3 * K[:, 6:10, 6:18], flags=["PATREFSCAN"], CenterLin=2)
    scan = opened((protocol((16, 24), **{"sPat.ucRefScanMode": 4}), reference + IMAGE[::2]))
    np.testing.assert_array_equal(scan["mask"][:, 0], [1, 0] * 8)
    expected = np.pad(3 * K[:, 6:10, 6:18], ((0, 0), (6, 6), (6, 6)))
    np.testing.assert_array_equal(scan["calibration"], expected)


def test_an_oversampled_slab_is_cropped(opened):
    volume = samples.kspace(2, (10, 12, 16))
    settings = {"ucDimension": 4, "lPartitions": 10, "dSliceOversamplingForDialog": 0.25}
    text = protocol((12, 16), **{f"sKSpace.{name}": value for name, value in settings.items()})
    readouts = [x for z in range(10) for x in lines(volume[:, z], Par=z, CenterPar=5, CenterLin=6)]
    scan = opened((text, readouts))
    np.testing.assert_array_equal(scan["kspace"], volume)
    assert scan.attrs["recon_shape"] == [8, 12, 8]


@pytest.mark.parametrize("stated", [(8, 8), (128, 256), (64, 24)])
def test_readouts_win_over_a_protocol_left_at_its_defaults(opened, stated):
    with pytest.warns(InputWarning, match="the readouts win"):
        scan = opened((protocol(stated), lines(K, CenterCol=0)))
    np.testing.assert_array_equal(scan["kspace"], K)
    assert "recon_shape" not in scan.attrs


def test_interleaved_slices_know_their_positions(opened):
    readouts = [x for n, z in enumerate([5, 15, 10]) for x in lines(K, Sli=n, Tra=z, CenterLin=8)]
    assert list(opened((PLAIN, readouts))["slice_position_mm"]) == [0, 10, 5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + b'<ParamLong."alRegridMode">\n {\n 2 1 }', "readout gradient does not fit"),
        (protocol((16, 24), **{"sSliceAcceleration.lMultiBandFactor": 2}), "multi-slice"),
        (protocol((16, 24), **{"sKSpace.ucTrajectory": "0x2"}), "non-Cartesian.*--trajectory"),
    ],
)
def test_refusals(opened, text, message):
    with pytest.raises(InputError, match=f"meas.dat.*{message}"):
        opened((text, IMAGE))
