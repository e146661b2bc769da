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
IS_PULSEQ = {"tSequenceFileName": '"%CustomerSeq%\\pulseq"'}
PULSEQ = samples.protocol((64, 64), **IS_PULSEQ)
READ = pp.make_trapezoid("x", flat_area=SIZE / FOV, flat_time=1.6e-3)
ADC = pp.make_adc(SIZE, duration=READ.flat_time, delay=READ.rise_time)


def lobe(axis, steps):
    return pp.make_trapezoid(axis, area=steps / FOV, duration=1e-3)


def excited(sequence, offset=0):
    sequence.add_block(
        pp.make_block_pulse(0.2, duration=2e-4, freq_offset=offset, use="excitation")
    )


def saved(folder, sequence, readouts, depth=0.004, **options):
    sequence.set_definition("FOV", [FOV, FOV, depth])
    sequence.write(str(folder / "scan.seq"), check_timing=False, **options)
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


def test_an_echo_time_runs_from_the_middle_of_the_pulse_to_the_centre_of_kspace(bipolar):
    readout = 1e3 * pp.calc_duration(READ)
    first = 0.1 + 1 + readout / 2
    times = mmv.open_scan(bipolar[0], sequence=bipolar[1])["echo_time_ms"]
    np.testing.assert_allclose(times, [first, first + readout], atol=2e-3)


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


def test_epi_with_a_flyback_gets_its_lines_and_their_times(tmp_path):
    sequence = pp.Sequence()
    excited(sequence)
    sequence.add_block(lobe("x", -READ.area / 2 * FOV), lobe("y", -SIZE / 2))
    for _ in range(SIZE):  # with a flyback, so that all lines run one way
        sequence.add_block(READ, ADC)
        sequence.add_block(lobe("x", -READ.area * FOV), lobe("y", 1))
    data, path = saved(tmp_path, sequence, K[0].swapaxes(0, 1))
    scan = mmv.open_scan(data, sequence=path)
    np.testing.assert_array_equal(scan["kspace"], K[0])
    np.testing.assert_allclose(np.diff(scan["echo_number"]), 1, 1e-4)
    assert scan.attrs["echo_spacing_us"] == pytest.approx(1e6 * pp.calc_duration(READ) + 1000)


def test_epi_on_the_ramps_is_regridded_and_its_navigators_are_used(tmp_path):
    read = pp.make_trapezoid("x", area=SIZE / FOV, rise_time=2e-4, flat_time=2e-4)
    adc, sequence = pp.make_adc(40, dwell=1.5e-5), pp.Sequence()
    excited(sequence)
    sequence.add_block(lobe("x", -SIZE / 2))
    for number in range(3 + SIZE):
        if number > 2:
            sequence.add_block(lobe("y", -SIZE / 2 if number == 3 else 1))
        sequence.add_block(pp.scale_grad(read, (-1) ** number), adc)
    kx, ky, _ = FOV * sequence.calculate_kspace()[0].reshape(3, -1, 40)
    images = samples.coil_images(2, (SIZE, SIZE)) * np.hanning(SIZE)
    readouts = [samples.at_places(images, y[0], x) for x, y in zip(kx, ky, strict=True)]
    readouts[1::2] = np.exp(0.7j) * np.array(readouts[1::2])
    data, path = saved(tmp_path, sequence, readouts)
    scan = mmv.open_scan(data, sequence=path)
    assert scan.attrs["navigated"] and scan.attrs["recon_shape"] == [SIZE, SIZE]
    np.testing.assert_array_equal(scan["reversed"], 1 - np.arange(SIZE) % 2)
    even = (np.arange(40) - 20) * SIZE / 40
    expected = np.stack([samples.at_places(images, y, even) for y in range(-8, 8)], 1)
    assert np.linalg.norm(scan["kspace"] - expected) < 0.01 * np.linalg.norm(expected)


@pytest.mark.parametrize("degrees", [180, 80])
@pytest.mark.parametrize("is_encoded_first", [True, False])
def test_an_old_sequence_shows_its_refocusing_pulses(tmp_path, degrees, is_encoded_first):
    sequence = pp.Sequence()
    for steps in np.arange(SIZE) - SIZE / 2 + 1e-9:
        turn = pp.make_block_pulse(np.radians(degrees), duration=1e-3, use="refocusing")
        excited(sequence)
        sequence.add_block(lobe("x", READ.area / 2 * FOV))
        for block in (lobe("y", -steps), turn) if is_encoded_first else (turn, lobe("y", steps)):
            sequence.add_block(block)
        sequence.add_block(READ, ADC)
    data, path = saved(tmp_path, sequence, K[0].swapaxes(0, 1), v141_compat=True)
    assert "minor 4" in path.read_text()
    np.testing.assert_array_equal(mmv.open_scan(data, sequence=path)["kspace"], K[0])


def test_an_old_gradient_echo_after_an_inversion_has_no_refocusing_pulse(tmp_path):
    sequence = pp.Sequence()
    sequence.add_block(pp.make_block_pulse(np.pi, duration=1e-3, use="inversion"))
    for line in range(SIZE):
        excited(sequence)
        sequence.add_block(lobe("x", -READ.area / 2 * FOV), lobe("y", line - SIZE / 2 + 1e-9))
        sequence.add_block(READ, ADC)
    data, path = saved(tmp_path, sequence, K[0].swapaxes(0, 1), v141_compat=True)
    np.testing.assert_array_equal(mmv.open_scan(data, sequence=path)["kspace"], K[0])


@pytest.mark.parametrize("thickness", [None, 0.003])
def test_a_stack_gets_its_slices_thickness_and_positions(tmp_path, thickness):
    pulse, select, rewind = pp.make_sinc_pulse(
        0.2, duration=2e-3, slice_thickness=0.004, return_gz=True, use="excitation"
    )
    sequence, readouts = pp.Sequence(), []
    for line, number in np.ndindex(SIZE, 3):
        pulse.freq_offset = select.amplitude * 0.005 * (number - 1)
        sequence.add_block(pulse, select)
        sequence.add_block(lobe("x", -READ.area / 2 * FOV), lobe("y", line - SIZE / 2), rewind)
        sequence.add_block(READ, ADC)
        readouts.append(K[number, :, line])
    if thickness:
        sequence.set_definition("SliceThickness", thickness)
    data, path = saved(tmp_path, sequence, readouts, depth=0.014)
    scan = mmv.open_scan(data, sequence=path)
    np.testing.assert_allclose(scan["slice_position_mm"], [0, 5, 10], atol=0.01)
    assert scan.attrs["slice_thickness_mm"] == pytest.approx(1000 * (thickness or 0.004), 0.01)


def with_extension(folder, name, angles):
    """One spoke along x in each repetition, whose gradient blocks have a rotation by each angle."""
    sequence = pp.Sequence()
    for _ in angles:
        excited(sequence)
        sequence.add_block(lobe("x", -READ.area / 2 * FOV))
        sequence.add_block(READ, ADC)
    data, path = saved(folder, sequence, K[0, :, : len(angles)].swapaxes(0, 1))
    halves = enumerate(np.divide(angles, 2), 1)
    rows = ["[EXTENSIONS]", *(f"{n} 7 {n} 0" for n in range(1, len(angles) + 1)), ""]
    rows += [f"extension {name} 7", *(f"{n} {np.cos(a)} 0 0 {np.sin(a)}" for n, a in halves), ""]
    lines = path.read_text().splitlines()
    first = lines.index("[BLOCKS]") + 1
    for number in (n for n in range(3 * len(angles)) if n % 3):
        lines[first + number] = f"{lines[first + number][:-1]}{number // 3 + 1}"
    text = "\n".join(lines).replace("[SHAPES]", "\n".join([*rows, "[SHAPES]"]))
    path.write_text(text.replace("[DEFINITIONS]", f"[DEFINITIONS]\nRequiredExtensions {name}"))
    return data, path


def test_the_extension_for_rotations_turns_the_spokes(tmp_path):
    angles = [0.0, 0.5, 2.0, -1.0]
    data, path = with_extension(tmp_path, "ROTATIONS", angles)
    ends = mmv.open_scan(data, sequence=path)["trajectory"].values[:, -1]
    np.testing.assert_allclose(np.arctan2(*ends.T), angles, atol=1e-3)


def test_a_required_extension_that_is_unknown_is_named(tmp_path):
    data, path = with_extension(tmp_path, "WARPS", [0.0, 1.0])
    with pytest.raises(mmv.InputError, match="needs the extension 'WARPS'"):
        mmv.open_scan(data, sequence=path)


def counted(folder, readouts):
    readouts = [{"data": data, "line": number} for number, data in enumerate(readouts)]
    samples.write_twix(folder / "scan.dat", [(samples.protocol((48, 64), **IS_PULSEQ), readouts)])
    return folder / "scan.dat"


def test_lines_in_their_order_need_no_sequence(tmp_path):
    kspace = samples.kspace(3, (48, 64))
    with pytest.warns(mmv.InputWarning, match="in their order.*--sequence"):
        scan = mmv.open_scan(counted(tmp_path, kspace.swapaxes(0, 1)))
    np.testing.assert_array_equal(scan["kspace"], kspace)


@pytest.mark.parametrize("order", ["centric", "interleaved", "echoes"])
def test_lines_in_another_order_ask_for_it(tmp_path, order):
    lines = samples.kspace(3, (48, 64)).swapaxes(0, 1)
    readouts = {
        "centric": lines[np.argsort(abs(np.arange(48) - 24), kind="stable")],
        "interleaved": [*lines[::2], *lines[1::2]],
        "echoes": [scale * line for line in lines for scale in (1, 0.7j)],
    }
    with pytest.raises(mmv.InputError, match=r"not the lines of one image.*--sequence"):
        mmv.open_scan(counted(tmp_path, readouts[order]))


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


@pytest.mark.parametrize("name", ["3echo", "3echo_bipolar", "radial"])
def test_real_scans_that_are_not_one_image_in_order_ask_for_their_sequence(shared, name):
    with pytest.raises(mmv.InputError, match="not the lines of one image"):
        mmv.open_scan(shared / "data" / f"pulseq_{name}.dat")


@pytest.mark.parametrize("name", ["gre", "spin_echo"])
@pytest.mark.filterwarnings("ignore::mmvdist.errors.InputWarning")
def test_real_scans_in_order_read_the_same_without_their_sequence(shared, name):
    stem = shared / "data" / f"pulseq_{name}"
    alone = mmv.open_scan(stem.with_suffix(".dat"))["kspace"].values
    placed = mmv.open_scan(stem.with_suffix(".dat"), sequence=stem.with_suffix(".seq"))["kspace"]
    placed = placed.values[:, placed.values.any((0, 2))]
    # Only the sequence tells which way the axes run.
    assert any(np.array_equal(alone, placed[:, ::y, ::x]) for y in (1, -1) for x in (1, -1))
