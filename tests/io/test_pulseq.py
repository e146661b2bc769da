"""Siemens scans in the order of their Pulseq sequence."""

import numpy as np
import pypulseq as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mmvdist as mmv
from mmvdist.cli.main import main
from tests.io import samples

SIZE, FOV = 16, 0.2
K = np.stack([samples.kspace(2, (SIZE, SIZE), seed) for seed in range(4)])
CENTRIC = sorted(range(SIZE), key=lambda line: abs(line - SIZE // 2))
PULSEQ = samples.protocol((64, 64), tSequenceFileName='"%CustomerSeq%\\pulseq"')
READ = pp.make_trapezoid("x", flat_area=SIZE / FOV, flat_time=1.6e-3)
ADC = pp.make_adc(SIZE, duration=READ.flat_time, delay=READ.rise_time)


def lobe(axis, steps):
    return pp.make_trapezoid(axis, area=steps / FOV, duration=1e-3)


def excited(sequence, offset=0):
    sequence.add_block(
        pp.make_block_pulse(0.2, duration=2e-4, freq_offset=offset, use="excitation")
    )


def saved(folder, sequence, readouts):
    sequence.set_definition("FOV", [FOV, FOV, 0.004])
    sequence.write(str(folder / "scan.seq"), check_timing=False)
    counted = [{"data": data, "line": number} for number, data in enumerate(readouts)]
    samples.write_twix(folder / "scan.dat", [(PULSEQ, counted)])
    return folder / "scan.dat", folder / "scan.seq"


@pytest.fixture(scope="module")
def bipolar(tmp_path_factory):
    """Two slices and two echoes, from the centre of k-space outwards."""
    sequence, readouts = pp.Sequence(), []
    for line in CENTRIC:
        for number, offset in enumerate((-500, 500)):
            excited(sequence, offset)
            sequence.add_block(lobe("x", -READ.area / 2 * FOV), lobe("y", line - SIZE // 2))
            sequence.add_block(READ, ADC)
            sequence.add_block(pp.scale_grad(READ, -1), ADC)
            readouts += [K[2 * number, :, line], K[2 * number + 1, :, line, ::-1]]
    return saved(tmp_path_factory.mktemp("bipolar"), sequence, readouts)


def test_each_readout_gets_its_line_echo_and_slice(bipolar):
    scan = mmv.open_scan(bipolar[0], sequence=bipolar[1])
    assert scan["kspace"].dims == ("slice", "contrast", "coil", "ky", "kx")
    np.testing.assert_array_equal(scan["kspace"], K.reshape(2, 2, 2, SIZE, SIZE))
    assert scan.attrs["voxel_size_mm"] == pytest.approx([12.5, 12.5], 1e-3)
    assert scan.attrs["slice_thickness_mm"] == pytest.approx(4)


def test_without_its_sequence_the_scan_asks_for_it(bipolar, capsys):
    assert main(["info", str(bipolar[0])]) == 2
    assert "--sequence" in capsys.readouterr().err
    assert main(["info", str(bipolar[0]), "--sequence", str(bipolar[1])]) == 0


def test_spokes_get_their_trajectory(tmp_path):
    sequence, angles = pp.Sequence(), np.arange(6) * np.pi / 6
    for angle in angles:
        excited(sequence)
        sequence.add_block(*pp.rotate(lobe("x", -READ.area / 2 * FOV), angle=angle, axis="z"))
        sequence.add_block(*pp.rotate(READ, ADC, angle=angle, axis="z"))
    data, path = saved(tmp_path, sequence, K[0, :, :6].swapaxes(0, 1))
    scan = mmv.open_scan(data, sequence=path)
    radii = (np.arange(SIZE) - 7.5) / SIZE
    expected = np.stack([np.outer(np.sin(angles), radii), np.outer(np.cos(angles), radii)], -1)
    np.testing.assert_allclose(scan["trajectory"], expected, atol=1e-3)
    assert scan.attrs["recon_shape"] == [SIZE, SIZE]
    assert scan.attrs["voxel_size_mm"] == pytest.approx([12.5, 12.5])


def test_each_train_of_spin_echoes_is_a_shot(tmp_path):
    sequence, order = pp.Sequence(), np.arange(SIZE).reshape(4, 4).T
    for train in order:
        excited(sequence)
        sequence.add_block(lobe("x", READ.area / 2 * FOV))
        for steps in train - SIZE / 2:
            sequence.add_block(pp.make_block_pulse(np.pi, duration=1e-3, use="refocusing"))
            sequence.add_block(lobe("y", steps))
            sequence.add_block(READ, ADC)
            sequence.add_block(lobe("y", -steps))
    data, path = saved(tmp_path, sequence, K[0][:, order.ravel()].swapaxes(0, 1))
    scan = mmv.open_scan(data, sequence=path)
    np.testing.assert_array_equal(scan["kspace"], K[0])
    np.testing.assert_array_equal(scan["shots"], np.arange(SIZE) % 4)


def test_epi_is_refused_by_its_sequence_too(tmp_path):
    sequence = pp.Sequence()
    excited(sequence)
    sequence.add_block(lobe("x", -READ.area / 2 * FOV), lobe("y", -SIZE / 2))
    for _ in range(SIZE):  # with a flyback, so that all lines run one way
        sequence.add_block(READ, ADC)
        sequence.add_block(lobe("x", -READ.area * FOV), lobe("y", 1))
    data, path = saved(tmp_path, sequence, K[0].swapaxes(0, 1))
    with pytest.raises(mmv.InputError, match="is EPI"):
        mmv.open_scan(data, sequence=path)


def read(bipolar, content):
    """The k-space under a sequence file with this content, or None if that is refused by name."""
    path = bipolar[1].with_name(f"{hash(content)}.seq")
    path.write_bytes(content)
    try:
        return mmv.open_scan(bipolar[0], sequence=path)["kspace"].values
    except mmv.InputError as error:
        assert str(path.parent) in str(error) and "\n" not in str(error)
        return None


@pytest.mark.parametrize(
    ("ending", "encoding"),
    [("\r\n", "ascii"), ("\n", "utf-8-sig"), ("\r\n", "utf-16"), (" \t\r", "ascii")],
)
def test_a_sequence_as_editors_save_it_reads_as_a_clean_one(bipolar, ending, encoding):
    content = bipolar[1].read_text().replace("\n", ending).encode(encoding)
    np.testing.assert_array_equal(read(bipolar, content).reshape(K.shape), K)


@given(st.floats(0, 1, exclude_max=True))
def test_a_cut_sequence_is_refused_unless_it_still_says_all(bipolar, share):
    content = bipolar[1].read_bytes()
    kspace = read(bipolar, content[: int(share * len(content))])
    assert kspace is None or np.array_equal(kspace.reshape(K.shape), K)


@pytest.mark.filterwarnings("ignore::mmvdist.errors.InputWarning")
@given(st.integers(0, 2**32), st.sampled_from([b"\0", b"9" * 12, b"-", b" ", b"\n[", b"e99"]))
def test_an_altered_sequence_is_read_or_refused(bipolar, seed, patch):
    content = bytearray(bipolar[1].read_bytes())
    at = np.random.default_rng(seed).integers(len(content))
    content[at : at + 1] = patch
    kspace = read(bipolar, bytes(content))
    assert kspace is None or np.isfinite(kspace).all()


def test_a_sequence_past_the_limits_is_refused_at_once(bipolar, tmp_path):
    text = bipolar[1].read_text().replace("num_samples 2", "num_samples 9999999999", 1)
    (tmp_path / "huge.seq").write_text(text)
    with pytest.raises(mmv.InputError, match="past the limit"):
        mmv.open_scan(bipolar[0], sequence=tmp_path / "huge.seq")


def test_the_real_scans_show_one_phantom_in_every_echo(shared):
    images = []
    for name in ("gre", "3echo", "3echo_bipolar"):
        stem = shared / "data" / f"pulseq_{name}"
        scan = mmv.open_scan(stem.with_suffix(".dat"), sequence=stem.with_suffix(".seq"))
        images += list(abs(np.fft.ifft2(scan["kspace"].values.reshape(-1, 256, 256))))
    assert len(images) == 7
    for image in images[1:]:
        overlaps = np.fft.ifft2(np.fft.fft2(image) * np.fft.fft2(images[0]).conj()).real
        assert all(min(at, 256 - at) <= 1 for at in np.unravel_index(overlaps.argmax(), (256, 256)))
        assert np.corrcoef(image.ravel(), images[0].ravel())[0, 1] > 0.9


def test_real_scans_refuse_another_sequence_and_epi(shared):
    data = shared / "data"
    with pytest.raises(mmv.InputError, match="another signature"):
        mmv.open_scan(data / "pulseq_3echo.dat", sequence=data / "pulseq_3echo_bipolar.seq")
    with pytest.raises(mmv.InputError, match="is EPI"):
        mmv.open_scan(data / "pulseq_epi.dat")
