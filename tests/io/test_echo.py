"""Raw files whose headers and flags disagree with their samples."""

from contextlib import nullcontext

import numpy as np
import pytest

from mmvdist.errors import InputError, InputWarning
from mmvdist.io.formats import mrd_stream
from mmvdist.io.opening import open_scan
from tests.io import samples
from tests.io.samples import encoding, header, lines

pytestmark = pytest.mark.filterwarnings("error::mmvdist.errors.InputWarning")
K = samples.kspace(3, (48, 64))
WHOLE = encoding((64, 48, 1))
VENDOR = "<systemVendor>SIEMENS</systemVendor>"
SIEMENS = f"<acquisitionSystemInformation>{VENDOR}</acquisitionSystemInformation>"


@pytest.fixture
def opened(tmp_path):
    def read(readouts, *parts, **options):
        (tmp_path / "scan.h5").unlink(missing_ok=True)
        samples.write_ismrmrd(tmp_path / "scan.h5", header(*parts or [WHOLE]), readouts)
        return open_scan(tmp_path / "scan.h5", **options).load()

    return read


def peak(kspace):
    power = np.sum(abs(np.asarray(kspace)) ** 2, 0)
    return tuple(int(at) for at in np.unravel_index(power.argmax(), power.shape))


def user(line, partition=0):
    return (0, 0, 0, 0, 0, line, partition, 0)


@pytest.mark.parametrize(
    ("stated", "fields"), [(24, {}), (14, {"user": user(12)})], ids=["samples", "user"]
)
def test_a_wrong_centre_line_gives_way(opened, stated, fields):
    readouts, xml = lines(K[:, 12:], **fields), encoding((64, 48, 1), centre=(stated, 0))
    with pytest.warns(InputWarning, match=f"line {stated} is the centre .* at line 12"):
        scan = opened(readouts, xml)
    np.testing.assert_array_equal(scan["kspace"][:, 12:], K[:, 12:])
    assert scan.attrs["voxel_size_mm"] == [2, 2]
    assert peak(opened(readouts, xml, centre="header")["kspace"])[0] != 24


def test_an_unclear_centre_names_the_flag(opened):
    second_echo = 0.45 * np.roll(K, 12, 1)
    readouts, xml = lines(K + second_echo), encoding((64, 48, 1), centre=(36, 0))
    with pytest.raises(InputError, match="--centre header or --centre samples"):
        opened(readouts, xml)
    with pytest.warns(InputWarning, match="has it at line 24"):
        assert peak(opened(readouts, xml, centre="samples")["kspace"]) == (24, 32)


def test_an_asymmetric_echo_that_is_stated_as_centred_is_found(opened):
    with pytest.warns(InputWarning, match="sample 22 is the centre .* at sample 12"):
        scan = opened(lines(K[..., 20:]))
    np.testing.assert_array_equal(scan["kspace"][..., 20:], K[..., 20:])


@pytest.mark.parametrize("stated", [31, 12], ids=["as stored", "in rising order"])
def test_the_echoes_of_a_bipolar_scan_coincide(opened, stated):
    short = K[..., 20:]
    back = lines(short[..., ::-1], contrast=1, flags=[22], center_sample=stated)
    first, second = opened(lines(short, center_sample=12) + back)["kspace"].values
    np.testing.assert_array_equal(first, second)


def test_flag_29_keeps_imaging_lines_and_drops_a_correction_scan(opened):
    middle = range(20, 29)
    others = lines(K, sorted(set(range(48)) - set(middle)))
    with pytest.warns(InputWarning, match="9 imaging lines with flag 29"):
        np.testing.assert_array_equal(opened(others + lines(K, middle, flags=[29]))["kspace"], K)
    np.testing.assert_array_equal(opened(lines(5 * K, middle, flags=[29]) + lines(K))["kspace"], K)


def test_a_separate_reference_of_a_volume_is_centred(opened):
    volume = samples.kspace(2, (16, 20, 8))
    image = [x for z in range(16) for x in lines(volume[:, z], range(0, 20, 2), partition=z)]
    fields = {"flags": [20], "user": user(5, 5)}
    reference = [x for z in range(10) for x in lines(volume[:, z + 3, 5:15], partition=z, **fields)]
    mode = "<parallelImaging><calibrationMode>separate</calibrationMode></parallelImaging>"
    found = opened(reference + image, encoding((8, 20, 16), more=mode))["calibration"]
    np.testing.assert_array_equal(found[:, 3:13, 5:15], volume[:, 3:13, 5:15])


def test_oversampling_that_was_removed_is_not_cropped_again(opened):
    with pytest.warns(InputWarning, match="oversampling is taken to have been removed"):
        scan = opened(lines(K), encoding((128, 48, 1), (64, 48, 1)))
    assert (scan.attrs["recon_shape"], scan.attrs["voxel_size_mm"]) == ([48, 64], [2, 2])


def test_the_thickness_is_that_of_recon_space(opened):
    xml = WHOLE.replace("<z>2.0</z>", "<z>3.0</z>", 1)
    assert opened(lines(K), xml).attrs["slice_thickness_mm"] == 2


def test_epi_is_refused_with_no_flag(opened):
    coils = samples.coil_images(3, (48, 64)) * (np.arange(64) > 36)
    kspace = samples.to_kspace(coils)
    kspace[:, 1::2] = kspace[:, 1::2, ::-1]
    with pytest.raises(InputError, match=r"EPI .* alternate in direction"):
        opened(lines(kspace))
    hurried = [line | {"acquisition_time_stamp": 100 + line["line"] // 4} for line in lines(K)]
    with pytest.raises(InputError, match=r"EPI .* too quickly"):
        opened(hurried, SIEMENS, WHOLE)


def test_an_interpolated_recon_space_leaves_the_trajectorys_pixels(opened):
    path = samples.spokes()
    shots = [
        {"data": np.ones((2, 32)), "traj": np.stack([k.real, k.imag], -1).astype("f4")}
        for k in path
    ]
    xml = encoding((32, 32, 1), (32, 32, 1), trajectory="radial")
    finer = xml.replace(
        "<reconSpace><matrixSize><x>32</x><y>32</y>", "<reconSpace><matrixSize><x>64</x><y>64</y>"
    )
    scan = opened(shots, finer)
    assert (scan.attrs["recon_shape"], scan.attrs["voxel_size_mm"]) == ([32, 32], [2, 2])


@pytest.mark.parametrize(("software", "dwell"), [(b"syngo MR E11", 30.0), (b"syngo MR XA30", 5.0)])
def test_the_noise_lines_of_a_siemens_scan_have_a_dwell_time_of_their_own(
    tmp_path, software, dwell
):
    noise = np.random.default_rng(0).normal(size=(3, 256, 2)) @ [1, 1j]
    readouts = [{"data": noise, "flags": ["NOISEADJSCAN"]}, *lines(K, CenterLin=24)]
    samples.write_twix(tmp_path / "scan.dat", [(samples.protocol((48, 64)) + software, readouts)])
    expected = noise @ noise.conj().T / 256 * dwell / 2.5 / 0.793
    np.testing.assert_allclose(open_scan(tmp_path / "scan.dat")["noise_covariance"], expected, 1e-4)


def test_a_real_mrd_2_stream_of_another_release_is_read(shared):
    scan = open_scan(shared / "data" / "lowfield_stream.mrd")
    assert peak(scan["kspace"]) == (5, 30, 30)
    assert scan.attrs["voxel_size_mm"] == pytest.approx([16, 160 / 60, 160 / 60])


def test_lines_that_only_their_trajectory_places_are_read_by_it(opened):
    places = np.stack(np.meshgrid(np.arange(64) / 64, np.arange(48) / 48), -1).astype("f4") - 0.5
    scan = opened([{"data": K[:, line], "traj": places[line]} for line in range(48)])
    np.testing.assert_array_equal(scan["kspace"], K)
    np.testing.assert_array_equal(scan["trajectory"], places[..., ::-1])


@pytest.mark.parametrize("is_weight", [True, False])
def test_a_stacks_third_number_is_a_weight_or_its_kz(opened, is_weight):
    path, readouts = samples.spokes(), []
    for partition, k in ((partition, k) for partition in range(4) for k in path):
        third = abs(k) if is_weight else np.full(32, (partition - 2) / 4)
        traj = np.stack([k.real, k.imag, third], -1).astype("f4")
        readouts.append({"data": np.ones((2, 32)), "traj": traj, "partition": partition})
    scan = opened(readouts, encoding((32, 32, 4), trajectory="radial"))
    np.testing.assert_allclose(scan["trajectory"][::9, 0, 0], [-0.5, -0.25, 0, 0.25])
    assert scan.attrs["recon_shape"] == [4, 32, 32]


def test_a_field_of_view_in_metres_is_told_and_converted(opened):
    in_metres = WHOLE.replace("128.0", "0.128").replace("96.0", "0.096").replace("2.0<", "0.002<")
    with pytest.warns(InputWarning, match="0.128 mm, which is taken to be in metres"):
        scan = opened(lines(K), in_metres)
    assert scan.attrs["voxel_size_mm"] == [2, 2] and scan.attrs["slice_thickness_mm"] == 2


def test_a_trajectory_in_cycles_per_metre_takes_the_headers_field_of_view(opened):
    path = samples.spokes() / 0.002
    paths = np.stack([path.real, path.imag], -1).astype("f4")
    readouts = [{"data": np.ones((2, 32)), "traj": each} for each in paths]
    with pytest.warns(InputWarning, match="--trajectory-units 1/m"):
        scan = opened(readouts, encoding((32, 32, 1), trajectory="radial"))
    np.testing.assert_allclose(scan["trajectory"][..., 1], samples.spokes().real, atol=1e-6)


@pytest.mark.parametrize("length", [0, 2])
def test_an_mrd_2_acquisitions_own_phase_is_told(tmp_path, monkeypatch, length):
    """This release of the library has no such field, so the first samples stand in for it."""
    path, _ = samples.save(tmp_path, "stream.mrd", K[None])
    read = mrd_stream.yardl.Reader.stream

    def with_phase(reader, step):
        for tag, item in read(reader, step):
            if tag.lower() == "acquisition":
                own = item["data"]._replace(shape=(length,), kind="float32")
                yield tag, item | {"phase": own}

    monkeypatch.setattr(mrd_stream.yardl.Reader, "stream", with_phase)
    with pytest.warns(InputWarning, match="48 readouts with a phase") if length else nullcontext():
        np.testing.assert_array_equal(open_scan(path)["kspace"], K)
