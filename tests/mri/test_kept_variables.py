"""What a scan's store holds: only what is asked for, no empty maps, and zeros for empty slices."""

import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist.cli.main import main
from mmvdist.engine.storage import pieces
from tests.engine import workloads
from tests.mri import phantoms

SCAN = workloads.scan(3)
WITH_EMPTY = SCAN * xr.DataArray(np.array([1, 0, 1], "f4"), dims="slice")


def size(path):
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def test_the_image_alone_takes_under_a_tenth_of_the_kspace(tmp_path):
    kspace = mmv.mri.example_scan(128, 15, 3)["kspace"].values
    np.save(tmp_path / "scan.npy", kspace)
    words = ["reconstruct", str(tmp_path / "scan.npy"), str(tmp_path / "out"), "--keep", "image"]
    assert main(words) == 0
    assert size(tmp_path / "out") < kspace.nbytes / 10
    found = xr.open_zarr(tmp_path / "out", consolidated=False)
    assert [name for name in found if "row" in found[name].dims] == ["image"] and found["reliable"]
    np.testing.assert_array_equal(found["image"], mmv.mri.reconstruct(kspace)["image"])
    assert main(["plot", str(tmp_path / "out"), str(tmp_path / "out.png")]) == 0
    assert main([*words[:-1], "image,maps", "--resume"]) == 2


@pytest.mark.parametrize(
    "method, keep", [("auto", ["image_std", "maps"]), ("auto", ["theta"]), ("ias", ["x"])]
)
def test_any_choice_is_kept_as_it_is(method, keep):
    how = {"method": method, "std": "image_std" in keep}
    whole, kept = (mmv.mri.reconstruct(SCAN.isel(slice=0), keep=k, **how) for k in (None, keep))
    assert sorted(name for name in kept if kept[name].size > 100) == keep
    xr.testing.assert_equal(kept[keep], whole[keep])
    if "x" not in keep:
        with pytest.raises(mmv.InputError, match="--variable"):
            mmv.plot.draw(kept)


def test_solve_keeps_too():
    result = workloads.solve(workloads.signals(1, 2, 20), keep="x")
    assert "x" in result and "theta" not in result


@pytest.mark.parametrize(
    "keep, message",
    [("imag", "choose one or more of image"), ("", "choose"), ("image_std", "--std")],
)
def test_a_wrong_name_is_refused(keep, message):
    with pytest.raises(mmv.InputError, match=message):
        mmv.mri.reconstruct(SCAN, keep=keep)


def test_a_variable_that_the_method_lacks_is_named():
    with pytest.warns(mmv.InputWarning, match="no maps to keep"):
        mmv.mri.reconstruct(SCAN, "ias", keep="image,maps")


def test_a_second_set_of_maps_takes_room_only_where_it_is_needed(tmp_path):
    folded, plain = (
        phantoms.folded_scan(),
        phantoms.full_scan(phantoms.head((40, 48)), 4, noise=0.002),
    )
    one_set = 8 * plain.size
    sound = mmv.mri.reconstruct(np.stack([plain, plain]), store=tmp_path / "sound")
    assert sound.sizes["map_set"] == 1 and size(tmp_path / "sound/maps") < 2.1 * one_set
    assert mmv.mri.reconstruct(np.stack([plain, plain])).sizes["map_set"] == 2
    mixed = mmv.mri.reconstruct(np.stack([plain, plain, folded]), store=tmp_path / "mixed")
    assert mixed.attrs["map_sets"] == [1, 1, 2] and size(tmp_path / "mixed/maps") < 4.1 * one_set
    assert not mixed["maps"][:2, 1].any() and mixed["maps"][2, 1].any()


def test_a_large_volume_gets_a_file_for_each_coil(tmp_path, monkeypatch):
    volume = SCAN.rename(slice="kz")
    expected = mmv.mri.reconstruct(volume, "ias", tolerance=1)["x"]
    monkeypatch.setattr(pieces, "FILE_BYTES", expected[0].nbytes)
    found = mmv.mri.reconstruct(volume, "ias", tolerance=1, store=tmp_path / "out")
    assert len(list(tmp_path.glob("out/x/c.*"))) == 4
    np.testing.assert_array_equal(found["x"], expected)


@pytest.mark.parametrize("method, is_stored", [("auto", False), ("auto", True), ("ias", True)])
def test_a_slice_of_zeros_gives_zeros_and_a_warning(method, is_stored, tmp_path):
    store = tmp_path / "out" if is_stored else None
    with pytest.warns(mmv.InputWarning, match="at slice=1, the data are all zero"):
        found = mmv.mri.reconstruct(WITH_EMPTY, method, store=store)
    expected = mmv.mri.reconstruct(SCAN, method)
    for name in ("image", "x"):
        np.testing.assert_array_equal(found[name][::2], expected[name][::2])
        assert not found[name][1].any()
    if is_stored:
        assert main(["export", str(store), str(tmp_path / "image.npy")]) == 0
        assert not np.load(tmp_path / "image.npy")[1].any()
        (store / "image/c.1.0.0").unlink()
        with pytest.warns() as caught:
            again = mmv.mri.reconstruct(WITH_EMPTY, method, store=store, resume=True)
        assert not again["image"][1].any() and "lost or torn" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:.*the data are all zero")
def test_a_slice_of_zeros_does_not_spoil_a_posterior():
    with pytest.warns(mmv.ConvergenceWarning) as caught:
        tree = mmv.mri.sample(WITH_EMPTY.isel(slice=[0, 1]), chains=2, draws=4, warmup=1)
    assert not tree["image"][1].any() and tree["image"][0].all() and tree["reliable"].all()
    assert not any("nan" in str(warning.message).lower() for warning in caught)


def test_only_zeros_are_refused_and_so_is_one_empty_frame():
    with pytest.raises(mmv.InputError, match="k-space is all zero"):
        mmv.mri.reconstruct(0 * SCAN)
    with pytest.raises(mmv.InputError, match="frame 1 is all zero"):
        mmv.mri.reconstruct(WITH_EMPTY, joint="slice")
