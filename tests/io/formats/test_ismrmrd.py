import h5py
import numpy as np
import pytest

from mmvdist.errors import InputError, InputWarning
from mmvdist.io.opening import as_scan, open_scan
from tests.io import samples
from tests.io.samples import encoding, header, lines

K = samples.kspace(3, (16, 20))
PLAIN = encoding((20, 16, 1))


@pytest.fixture
def opened(tmp_path):
    def write_and_open(readouts, *parts, **options):
        samples.write_ismrmrd(tmp_path / "scan.h5", header(*parts or [PLAIN]), readouts)
        return open_scan(tmp_path / "scan.h5", **options)

    return write_and_open


def only(array, rows):
    return array * np.isin(np.arange(array.shape[1]), rows)[:, None]


def calibration(mode):
    more = f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"
    return encoding((20, 16, 1), more=more)


@pytest.mark.parametrize("flags", [[], ["-a", 2, "-w", 8, "-k"]])
def test_the_generators_file_holds_the_dft_of_its_coil_images(tmp_path, flags):
    generator = "ismrmrd_generate_cartesian_shepp_logan"
    samples.tool(generator, "-m", 32, "-c", 4, "-n", 0, "-o", "a.h5", *flags, cwd=tmp_path)
    with h5py.File(tmp_path / "a.h5") as file:
        expected = samples.to_kspace(file["dataset/coil_images"][0].view(np.complex64))
    scan = open_scan(tmp_path / "a.h5")
    assert scan["mask"].sum("ky").values.ravel()[0] == (20 if flags else 32)
    np.testing.assert_allclose(
        scan["kspace"], expected * scan["mask"].values[..., None, :, :], atol=1e-5
    )
    assert scan.attrs["recon_shape"] == [32, 32] and scan.attrs["voxel_size_mm"] == [9.375] * 2


def test_counters_are_kept_apart_and_averages_averaged(opened):
    readouts = [
        line
        for average in (0, 1)
        for at in (5, 2)
        for echo in (0, 1, 2)
        for line in lines(K * (at + 1j * echo + average), slice=at, contrast=echo, average=average)
    ]
    scan = opened(readouts[::-1], correct="none")
    assert scan["kspace"].dims == ("slice", "contrast", "coil", "ky", "kx")
    assert list(scan["slice"]) == [2, 5] and scan["mask"].dims == ("ky", "kx")
    np.testing.assert_allclose(scan["kspace"].sel(slice=5, contrast=2), K * (5.5 + 2j), atol=1e-5)


def test_each_frame_has_its_own_mask(opened):
    scan = opened([x for n in (0, 1) for x in lines(K, range(n, 16, 2), repetition=n)])
    np.testing.assert_array_equal(scan["mask"][:, :4, 0], [[1, 0, 1, 0], [0, 1, 0, 1]])


def test_a_volume_with_partial_fourier_along_kz(opened):
    volume = samples.kspace(2, (7, 9, 12))
    readouts = [x for z in range(5) for x in lines(volume[:, z + 2], partition=z)]
    scan = opened(readouts, encoding((12, 9, 7), (6, 9, 5), centre=(4, 1)))
    volume[:, :2] = 0
    np.testing.assert_array_equal(scan["kspace"], volume)
    assert scan.attrs["recon_shape"] == [5, 9, 6] and scan.attrs["voxel_size_mm"] == [2, 2, 2]


def test_partial_fourier_asymmetric_echo_and_discards(opened):
    padded = np.pad(K[:, 4:, 6:], ((0, 0), (0, 0), (2, 3)), constant_values=99)
    readouts = lines(padded, center_sample=6, discard_pre=2, discard_post=3)
    scan = opened(readouts, encoding((20, 16, 1), centre=(4, 0)))
    mask = np.pad(np.ones((12, 14)), ((4, 0), (6, 0)))
    np.testing.assert_array_equal(scan["mask"], mask)
    np.testing.assert_array_equal(scan["kspace"], K * mask)


@pytest.mark.parametrize(("dwell", "ratio"), [(20.0, 8), (0.0, 1)])
def test_noise_is_scaled_by_dwell_time_and_bandwidth(opened, dwell, ratio):
    noise = np.random.default_rng(0).normal(size=(3, 64, 2)) @ [1, 1j]
    system = "<acquisitionSystemInformation>{}</acquisitionSystemInformation>".format(
        "<relativeReceiverNoiseBandwidth>0.8</relativeReceiverNoiseBandwidth>"
    )
    readouts = [{"data": noise, "flags": [19], "sample_time_us": dwell}]
    scan = opened(readouts + lines(K, sample_time_us=2.5), system, PLAIN)
    expected = noise @ noise.conj().T / 64 * ratio / 0.8
    np.testing.assert_allclose(scan["noise_covariance"], expected, rtol=1e-5)
    chosen = as_scan(scan.isel(coil=[2, 0]))["noise_covariance"]
    np.testing.assert_allclose(chosen, expected[np.ix_([2, 0], [2, 0])], rtol=1e-5)
    np.testing.assert_array_equal(scan["kspace"], K)


def test_navigators_and_the_like_are_left_out(opened):
    others = [x for flag in (23, 24, *range(26, 32)) for x in lines(9 * K, [8], flags=[flag])]
    np.testing.assert_array_equal(opened(others + lines(K))["kspace"], K)


def test_embedded_calibration_lines_are_data(opened):
    readouts = lines(K, [0, 4, 12]) + lines(K, [8], flags=[21]) + lines(K, [7, 9], flags=[20])
    scan = opened(readouts, calibration("embedded"))
    np.testing.assert_array_equal(scan["kspace"], only(K, [0, 4, 7, 8, 9, 12]))
    assert "calibration" not in scan


@pytest.mark.parametrize("kind", ["stated", "unstated", "own encoding", "own numbering"])
def test_separate_calibration_lines_are_kept_apart(opened, kind):
    parts, reference = [calibration("separate")], lines(3 * K, range(6, 10), flags=[20])
    if kind == "unstated":
        parts = [PLAIN]
    elif kind != "stated":
        parts.append(encoding((20, 16, 1), centre=(2, 0)))
        reference = lines(3 * K[:, 6:10], flags=[20], encoding_space_ref=kind == "own encoding")
    scan = opened(reference + [x for n in (0, 1) for x in lines(K, range(0, 16, 2), set=n)], *parts)
    np.testing.assert_array_equal(scan["kspace"], [only(K, range(0, 16, 2))] * 2)
    np.testing.assert_array_equal(scan["calibration"], only(3 * K, range(6, 10)))


def test_interleaved_frames_are_calibrated_by_their_mean(opened):
    readouts = [x for n in range(4) for x in lines(K * n, range(n % 2, 16, 2), repetition=n)]
    scan = opened(readouts, calibration("interleaved"))
    np.testing.assert_allclose(scan["calibration"], K * (1 + np.arange(16) % 2)[:, None], 1e-6)


@pytest.mark.filterwarnings("error::mmvdist.errors.InputWarning")
def test_a_grid_that_counts_only_the_samples_taken_grows_about_the_echo(opened):
    scan = opened(lines(K[..., 6:], center_sample=4), encoding((14, 16, 1), (7, 16, 1)))
    np.testing.assert_array_equal(scan["kspace"][..., 5:], K[..., 6:])
    assert scan.sizes["kx"] == 19 and scan.attrs["recon_shape"] == [16, 10]


def test_the_reversed_echoes_of_a_bipolar_scan_are_turned_round(opened):
    scan = opened(lines(K) + lines(K[..., ::-1], contrast=1, flags=[22]))
    np.testing.assert_array_equal(scan["kspace"], [K, K])


@pytest.mark.parametrize(
    "xml", [encoding((8, 8, 1), (4, 8, 1), centre=(0, 0)), encoding((128, 128, 1))], ids=len
)
def test_readouts_that_contradict_the_header_win(opened, xml):
    with pytest.warns(InputWarning, match="the readouts win"):
        scan = opened(lines(K), xml)
    np.testing.assert_array_equal(scan["kspace"], K)
    assert "recon_shape" not in scan.attrs


@pytest.mark.parametrize("noise", [np.ones((2, 64)), np.ones((3, 2)), np.zeros((3, 64))])
def test_an_unusable_noise_scan_is_named(opened, noise):
    with pytest.warns(InputWarning, match="noise scan .* left out"):
        scan = opened([{"data": noise + 0j, "flags": [19]}, *lines(K)])
    assert "noise_covariance" not in scan


def test_calibration_lines_of_other_coils_are_named(opened):
    with pytest.warns(InputWarning, match="4 calibration lines that fit no image"):
        scan = opened(lines(K) + lines(K[:2], range(6, 10), flags=[20]))
    np.testing.assert_array_equal(scan["kspace"], K)
    assert "calibration" not in scan


def test_calibration_lines_beside_spokes_are_named(opened, tmp_path):
    np.save(tmp_path / "spokes.npy", samples.spokes(16, 20))
    readouts = lines(K) + lines(K, range(6, 10), flags=[20])
    with pytest.warns(InputWarning, match="non-Cartesian and has 4 calibration lines"):
        scan = opened(readouts, trajectory=tmp_path / "spokes.npy", trajectory_units="cycles")
    np.testing.assert_array_equal(scan["kspace"], K)


MULTIBAND = "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband>"
BOTH_WAYS = lines(K, range(0, 16, 2)) + lines(K, range(1, 16, 2), flags=[22])


@pytest.mark.parametrize(
    ("readouts", "xml", "message"),
    [
        (BOTH_WAYS, encoding((20, 16, 1), trajectory="radial"), "readouts in both directions"),
        (BOTH_WAYS + lines(K, partition=1), encoding((20, 16, 2)), "volume without navigators"),
        (lines(K), encoding((20, 16, 1), more=MULTIBAND + "</parallelImaging>"), "multi-slice"),
        (lines(K, flags=[19]), PLAIN, "no imaging readouts"),
        (lines(K, [3] * 9), PLAIN, "on one line"),
        (lines(K) + lines(K[:2], slice=1), PLAIN, "2 and with 3 coils"),
        (lines(K, encoding_space_ref=3), PLAIN, "encoding that its header lacks"),
        (lines(K), encoding((60000, 60000, 1), centre=(8, 0)), "past the limit"),
        (lines(K), encoding((9000, 9000, 1), centre=(8, 0)), "promises 81,000,000 samples"),
        (lines(K), "<encoding>", "damaged"),
    ],
)
def test_refusals(opened, readouts, xml, message):
    with pytest.raises(InputError, match=f"scan.h5.*{message}"):
        opened(readouts, xml)


def test_one_of_several_datasets_is_chosen_by_name(tmp_path):
    for scale, group in enumerate(["one", "two"], 1):
        samples.write_ismrmrd(tmp_path / "a.h5", header(PLAIN), lines(scale * K), group)
    with pytest.raises(InputError, match=r"one, two.*--variable"):
        open_scan(tmp_path / "a.h5")
    np.testing.assert_array_equal(open_scan(tmp_path / "a.h5", variable="two")["kspace"], 2 * K)


@pytest.mark.parametrize(
    "layout", [{}, {"chunks": (5,)}, {"chunks": (7,), "compression": "gzip", "shuffle": True}]
)
@pytest.mark.parametrize("file_options", [{}, {"libver": "latest", "userblock_size": 512}])
def test_a_repacked_file_reads_the_same(tmp_path, layout, file_options):
    samples.write_ismrmrd(tmp_path / "a.h5", header(PLAIN), lines(K))
    with (
        h5py.File(tmp_path / "a.h5") as old,
        h5py.File(tmp_path / "b.h5", "w", **file_options) as new,
    ):
        new.create_dataset("dataset/data", data=old["dataset/data"][:], **layout)
        new["dataset/xml"] = np.bytes_(header(PLAIN))
    np.testing.assert_array_equal(open_scan(tmp_path / "b.h5")["kspace"], K)


def test_a_heap_on_which_the_hdf5_library_hangs_is_refused(tmp_path):
    samples.write_ismrmrd(tmp_path / "a.h5", header(PLAIN), lines(K))
    content = bytearray((tmp_path / "a.h5").read_bytes())
    at = content.index(b"GCOL") + 16
    content[at : at + 16] = bytes(16)
    (tmp_path / "a.h5").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        open_scan(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("name", "shift"), [("phantom_14ch_ismrmrd.h5", 18), ("lowfield_3d.mrd", 0)]
)
def test_real_scans_equal_a_reading_by_h5py(shared, name, shift):
    scan = open_scan(shared / "data" / name)
    kspace = scan["kspace"].values
    kspace = kspace if "kz" in scan.dims else kspace[:, None]
    expected = np.zeros_like(kspace)
    with h5py.File(shared / "data" / name) as file:
        for record in file["dataset/data"][int("noise_covariance" in scan) :]:
            y, z = record["head"]["idx"].item()[:2]
            expected[:, z, y + shift] = record["data"].view(np.complex64).reshape(len(kspace), -1)
    np.testing.assert_array_equal(kspace, expected)
