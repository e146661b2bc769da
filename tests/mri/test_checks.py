"""Scans that contradict the model are marked, and say why. Spikes are left out."""

import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist.cli.main import main
from mmvdist.mri import reconstruct
from mmvdist.mri.data import spikes
from tests.mri import phantoms
from tests.mri.phantoms import SHAPE, error, full_scan, rss, to_images

FULL = full_scan()
KY, KX = np.ogrid[-20:20, -24:24]
MASK = (KX % 2 == 0) | (abs(KX) < 6)
PHASES = np.exp(0.3j * np.random.default_rng(0).normal(size=48))
MISPLACED = np.where(KX == 4, np.roll(FULL, 3, 2), FULL)


def moved(lines, down=0, right=0):
    shift = np.exp(-2j * np.pi * (down * KY / SHAPE[0] + right * KX / SHAPE[1]))
    return np.where(lines, FULL * shift, FULL)


def scan(kspace):
    return (kspace * MASK).astype(np.complex64)


def test_a_sound_scan_is_reliable_and_has_no_doubts():
    result = reconstruct(scan(FULL))
    assert result["reliable"]
    assert not {"doubts", "spikes"} & set(result.attrs)


@pytest.mark.parametrize(
    ("kspace", "says"),
    [
        (moved(KX % 4 == 0, down=1.5), "has ghosts"),
        (moved(np.random.default_rng(0).random(48) < 0.5, down=0.5), "shifted against each other"),
        (moved(KX > 0, right=2), r"the subject moved during the scan, by about 2\.0 pixels"),
        (FULL * PHASES, "phases disagree"),
        (MISPLACED, r"near line \+[345] from the centre"),
    ],
    ids=["moved between shots", "jitter", "moved midway", "phase errors", "a misplaced line"],
)
def test_a_spoiled_scan_says_what_was_seen(kspace, says):
    with pytest.warns(mmv.ReliabilityWarning, match=says):
        assert not reconstruct(scan(kspace), correct="none")["reliable"]


def test_lines_along_rows_are_judged_alike():
    with pytest.warns(mmv.ReliabilityWarning, match=r"near line \+[345] from the centre"):
        reconstruct(scan(MISPLACED).swapaxes(1, 2), correct="none")


def backwards(lines):
    """As reversed echoes of EPI that were turned round, and not corrected."""
    late = phantoms.to_kspace(to_images(FULL) * np.exp(1j * (1 + 2 * np.pi * 1.5 * KY / SHAPE[0])))
    return np.where(lines, late, FULL)


@pytest.mark.parametrize(
    "kspace",
    [backwards(KX % 2 == 1), backwards(KX // 4 % 2 == 1), FULL * np.exp(2j * (KY % 2))],
    ids=["one shot", "four shots", "along the other axis"],
)
def test_ghosts_in_a_full_scan_do_not_pass_for_fold_over(kspace):
    assert error(rss(to_images(kspace)), rss(to_images(FULL))) > 0.15
    with pytest.warns(mmv.ReliabilityWarning, match="has ghosts"):
        reconstruct(kspace.astype("c8"))


@pytest.mark.filterwarnings("ignore::mmvdist.InputWarning")
@pytest.mark.parametrize("coils", [1, 4])
def test_lines_in_the_order_of_their_shots_are_marked(coils):
    even_first = FULL[:coils, :, np.r_[0:48:2, 1:48:2]]
    with pytest.warns(mmv.ReliabilityWarning, match="the lines are in the wrong order"):
        reconstruct(xr.DataArray(even_first, dims=("coil", "ky", "kx")))


@pytest.mark.filterwarnings("ignore::mmvdist.ConvergenceWarning")
def test_a_frame_without_the_centre_is_marked_in_a_joint_run():
    frames = np.stack([scan(FULL), scan(FULL) * (abs(KX) > 2), scan(FULL)])
    with pytest.warns(mmv.ReliabilityWarning, match="in frame 1, the centre of k-space is missing"):
        reconstruct(xr.DataArray(frames, dims=("frame", "coil", "ky", "kx")), joint="frame")


@pytest.mark.filterwarnings("ignore:used the coil-by-coil model", "ignore:the run did not")
def test_spokes_that_start_after_a_dead_time_are_marked():
    kspace, points = phantoms.spokes(to_images(FULL), np.arange(60) * 3.883)
    variables = {"kspace": (("coil", "shot", "sample"), kspace[..., 54:].astype("c8"))}
    variables["trajectory"] = (("shot", "sample", "axis"), points[:, 54:].astype("f4"))
    with pytest.warns(mmv.ReliabilityWarning, match="the centre of k-space is missing"):
        reconstruct(xr.Dataset(variables, attrs={"recon_shape": list(SHAPE)}), max_rounds=3)


@pytest.mark.parametrize("pattern", [mmv.mri.equispaced, mmv.mri.variable_density])
def test_a_still_round_phantom_whose_phase_follows_its_edge_is_not_said_to_move(pattern):
    radius = np.hypot(*phantoms.positions((64, 64)))
    kspace = full_scan((radius < 0.7) * np.exp(3j * radius**2), coils=6)
    assert reconstruct(kspace * pattern(64, 26, start=12))["reliable"]


def test_maps_of_other_coils_leave_signal_unexplained():
    with pytest.warns(mmv.ReliabilityWarning, match="no image explains"):
        reconstruct(scan(FULL), maps=phantoms.sensitivities()[[1, 0, 2, 3]])


@pytest.mark.filterwarnings("ignore::mmvdist.ConvergenceWarning")
def test_an_image_that_diverges_in_the_gaps_is_marked():
    folded = phantoms.folded_scan() * phantoms.lines()
    sound = reconstruct(folded)
    assert sound["reliable"] and sound.attrs["map_sets"] == 2
    with pytest.warns(mmv.ReliabilityWarning, match="the rounds diverged"):
        diverged = reconstruct(folded, maps=sound["maps"][:1])
    assert not diverged["reliable"]
    assert error(diverged["image"], sound["image"].values) > 0.5


def test_a_run_that_was_cut_short_is_not_marked():
    with pytest.warns(mmv.ConvergenceWarning):
        assert reconstruct(scan(FULL), max_rounds=2)["reliable"]


@pytest.mark.filterwarnings("ignore::mmvdist.ConvergenceWarning")
@pytest.mark.parametrize("case", ["points", "no central line"])
def test_gaps_may_hold_most_of_a_sound_image(case):
    if case == "points":
        image, lines = np.zeros(SHAPE), phantoms.lines()
        image[[9, 20, 31], [30, 11, 25]] = 10
    else:
        image, lines = phantoms.head(), KX % 2 == 1
    full = full_scan(image)
    result = reconstruct(full * lines, maps=phantoms.sensitivities())
    assert (result["image"] ** 2).sum() > 2 * (result["zero_filled"] ** 2).sum()
    assert "diverged" not in result.attrs.get("doubts", "")


def test_a_wrong_trajectory_is_named():
    angles = np.arange(40) * 1.9416
    kspace, _ = phantoms.spokes(to_images(FULL), angles)
    _, points = phantoms.spokes(to_images(FULL), 1.02 * angles)
    variables = {"kspace": (("coil", "shot", "sample"), kspace.astype("c8"))}
    variables["trajectory"] = (("shot", "sample", "axis"), points.astype("f4"))
    with pytest.warns(mmv.ReliabilityWarning, match="check the trajectory"):
        reconstruct(xr.Dataset(variables, attrs={"recon_shape": list(SHAPE)}))


@pytest.mark.parametrize(("factor", "reliable"), [(1, True), (1e-2, False), (1e4, False)])
@pytest.mark.filterwarnings("ignore::mmvdist.errors.ReliabilityWarning")
def test_the_noise_scan_must_suit_the_data(factor, reliable):
    covariance = (("coil", "coil_"), factor * 2 * 0.003**2 * np.eye(4))
    variables = {"kspace": (("coil", "ky", "kx"), scan(FULL)), "noise_covariance": covariance}
    result = reconstruct(xr.Dataset(variables))
    assert result["reliable"] == reliable
    assert ("noise scan" in result.attrs.get("doubts", "")) != reliable


@pytest.mark.filterwarnings("ignore:used the coil-by-coil model", "ignore:the run did not")
@pytest.mark.parametrize("method", ["auto", "ias"])
def test_an_image_that_must_stay_folded_is_marked(method):
    with pytest.warns(mmv.ReliabilityWarning, match="stays folded"):
        reconstruct(FULL[:1] * (KX % 2 == 0), method, max_rounds=5)


def test_spikes_are_left_out_and_counted():
    spiked = scan(FULL)
    spiked[:, [3, 30, 31], [10, 40, 40]] += 5
    with pytest.warns(mmv.InputWarning, match="left out spikes: 3 of the samples"):
        result = reconstruct(spiked)
    assert result["reliable"]
    clean = error(reconstruct(scan(FULL))["image"], rss(to_images(FULL)))
    assert error(result["image"], rss(to_images(FULL))) < 1.04 * clean


def test_the_peaks_of_a_tagged_object_are_no_spikes():
    y, x = np.indices(SHAPE)
    tagged = full_scan(
        phantoms.head() * (1 + np.cos(2 * np.pi * x / 4) * np.cos(2 * np.pi * y / 4))
    )
    assert spikes.find(tagged, np.ones(SHAPE, bool)) is None
    assert spikes.find(scan(tagged), np.broadcast_to(MASK, SHAPE)) is None


@pytest.mark.filterwarnings("default::mmvdist.errors.ReliabilityWarning")
def test_the_command_info_and_plot_name_the_one_bad_slice(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", np.stack([scan(FULL), scan(FULL), scan(MISPLACED)]))
    call = [
        "reconstruct",
        "scan.npy",
        "out.zarr",
        "--dims",
        "slice,coil,ky,kx",
        "--correct",
        "none",
    ]
    message = "not reliable in 1 of 3 problems, the first at slice=2: near line +"
    assert main(call) == 0
    assert message in capsys.readouterr().err
    assert main([*call, "--resume"]) == 0
    assert message in capsys.readouterr().err
    assert main(["info", "out.zarr"]) == 0
    assert message in capsys.readouterr().out
    stored = xr.open_zarr("out.zarr", consolidated=False)
    assert stored["reliable"].values.tolist() == [True, True, False]
    assert (
        mmv.plot.draw("out.zarr", slice=2).get_supxlabel().startswith("NOT RELIABLE: near line +")
    )
    assert "in 1 other" in mmv.plot.draw("out.zarr").get_supxlabel()
