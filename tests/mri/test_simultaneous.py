"""Slices that were excited together."""

import numpy as np
import pytest

import mmvdist as mmv
from mmvdist.cli.main import main
from tests.io import samples
from tests.mri.echo_planar import SIZE, STEPS, Scanner, coil_images, error

SLICES = np.stack([coil_images(8, height) for height in range(4)])


def together(shifts, has_ghost=False, factor=1):
    """The references have another contrast and phase."""
    scanner, slices = Scanner(has_ghost), SLICES[: len(shifts)]
    for number, images in enumerate(slices):
        scanner.reference(images * np.exp(STEPS / 40 + 2j * number), slice=number)
    return scanner.train(*slices, shifts=shifts, lines=STEPS[::factor])


@pytest.mark.parametrize(
    ("shifts", "more"),
    [
        ([0, 1 / 3, 2 / 3], {}),
        ([1 / 3, 0, -1 / 3], {}),
        ([0, 1 / 4], {"factor": 2}),
        ([0, 1 / 3], {"has_ghost": True}),
    ],
)
def test_the_shifts_are_found_and_each_slice_lies_in_place(tmp_path, shifts, more):
    result = mmv.mri.reconstruct(mmv.open_scan(together(shifts, **more).write(tmp_path)))
    assert result["image"].shape == (len(shifts), SIZE, SIZE)
    assert result["reliable"].all()
    assert error(result, SLICES[: len(shifts)]) < 0.03


def test_slices_that_show_no_shifts_get_a_warning(tmp_path):
    with pytest.warns(mmv.InputWarning, match="not shifted against their reference"):
        scan = mmv.open_scan(together([0, 0]).write(tmp_path))
    assert error(mmv.mri.reconstruct(scan), SLICES[:2]) < 0.03


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """Two groups of two, whose slices are counted in the order of time and not of space."""
    heights, scanner = [10, 30, 0, 20], Scanner(has_ghost=False)
    for number, height in enumerate(heights):
        scanner.reference(SLICES[number], slice=number, position=(0, 0, height))
    for number, members in enumerate([[0, 1], [2, 3]]):
        place = (0, 0, heights[members[0]])
        scanner.train(*SLICES[members], shifts=[0, 1 / 2], slice=number, position=place)
    return scanner.write(tmp_path_factory.mktemp("stack"))


def test_groups_follow_the_slices_positions(stack):
    result = mmv.mri.reconstruct(mmv.open_scan(stack))
    np.testing.assert_array_equal(result["slice_position_mm"], [10, 30, 0, 20])
    assert error(result, SLICES) < 0.02


def test_one_slice_of_a_converted_scan_is_whole_and_has_error_bars(stack, tmp_path):
    assert main(["convert", str(stack), str(tmp_path / "scan.zarr")]) == 0
    result = mmv.mri.reconstruct(mmv.open_scan(tmp_path / "scan.zarr").isel(slice=3), std=True)
    truth = np.linalg.norm(SLICES[3], axis=0)
    misses = (abs(result["image"] - truth) / result["image_std"]).values[truth > 0]
    assert error(result, SLICES[3]) < 0.02 and np.mean(misses < 1.645) > 0.8
    assert result["image_std"].values[truth > 0].mean() < 0.01 * truth[truth > 0].mean()
    # The other slice lies half a field of view away, and leaves no trace in the variances either.
    assert result["theta_image"][0].max() < 0.01 * result["theta_image"].max()


def test_unusual_shifts_stop_the_command_until_the_flag_gives_them(tmp_path, capsys):
    path = together([0, 0.08, 0.55]).write(tmp_path)
    assert main(["info", str(path)]) == 2
    assert "--slice-shifts" in capsys.readouterr().err
    assert main(["info", str(path), "--slice-shifts", "0,2/25,0.55"]) == 0
    scan = mmv.open_scan(path, slice_shifts=[0, 0.08, 0.55])
    assert error(mmv.mri.reconstruct(scan), SLICES[:3]) < 0.03


@pytest.mark.parametrize(
    ("shifts", "message"), [("0", "as many"), ("0,1/0", "give numbers"), ("0,nan", "give numbers")]
)
def test_bad_shifts_are_named(stack, shifts, message):
    with pytest.raises(mmv.InputError, match=message):
        mmv.open_scan(stack, slice_shifts=shifts)


def test_what_cannot_part_the_slices_refuses_them(stack):
    scan = mmv.open_scan(stack)
    with pytest.raises(mmv.InputError, match="cannot tell simultaneous slices apart"):
        mmv.mri.reconstruct(scan, "gsbl")
    with pytest.raises(mmv.InputError, match="only ImagePrior"):
        mmv.solve(mmv.mri.problem(scan), mmv.IAS())
    with pytest.raises(mmv.InputError, match="drop --joint slice"):
        mmv.mri.reconstruct(scan, joint="slice")
    with pytest.raises(mmv.InputError, match="drop --field-map"):
        mmv.mri.reconstruct(scan, field_map=np.ones((4, SIZE, SIZE)))


@pytest.mark.parametrize(
    ("kind", "coils", "message"), [("radial", 8, "off the grid"), ("cartesian", 1, "more coils")]
)
def test_slices_that_no_model_parts_are_refused(tmp_path, kind, coils, message):
    readouts = [each | {"data": each["data"][:coils]} for each in together([0, 1 / 2]).readouts]
    xml = samples.header(samples.encoding((SIZE, SIZE, 1), trajectory=kind))
    samples.write_ismrmrd(tmp_path / "scan.h5", xml, readouts)
    with pytest.raises(mmv.InputError, match=message):
        mmv.open_scan(tmp_path / "scan.h5")
