import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist.cli.main import main

rng = np.random.default_rng(0)


def images(**attrs):
    dims, values = ("slice", "row", "column"), rng.random((3, 6, 8))
    variables = {name: (dims, values + n) for n, name in enumerate(["image", "image_std"])}
    return xr.Dataset(variables | {"converged": ("slice", [True] * 3)}, attrs=attrs)


def test_shows_the_chosen_slice_in_proportion():
    result = images(voxel_size_mm=[2.0, 0.5])
    for figure, place in ((result.mmv.plot(), 1), (mmv.plot.draw(result, slice=2), 2)):
        image, std = figure.axes[:2]
        np.testing.assert_array_equal(image.images[0].get_array(), result["image"][place])
        np.testing.assert_array_equal(std.images[0].get_array(), result["image_std"][place])
        assert image.get_aspect() == 4


def test_signals_come_with_their_intervals():
    x = rng.random((2, 9))
    dims = ("vector", "position")
    result = xr.Dataset(
        {"x": (dims, x), "std": (dims, np.ones_like(x)), "theta": ("position", x[0])}
    )
    top, bottom = mmv.plot.draw(result).axes
    np.testing.assert_array_equal(top.lines[1].get_ydata(), x[1])
    assert top.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        x[1].max() + 1.645
    )
    np.testing.assert_array_equal(bottom.lines[0].get_ydata(), x[0])


def test_each_vector_of_images_has_a_panel():
    x = rng.random((2, 4, 5))
    figure = mmv.plot.draw(xr.Dataset({"x": (("vector", "row", "column"), -x)}))
    np.testing.assert_array_equal([axes.images[0].get_array() for axes in figure.axes], x)


def test_the_command_keeps_text_as_text_and_replaces_nothing(tmp_path, capsys):
    store, picture = str(tmp_path / "result.zarr"), tmp_path / "out.png"
    images(source=r"$\broken{$.npy").to_zarr(store, consolidated=False)
    assert main(["plot", store, str(picture)]) == 0
    first = picture.read_bytes()
    for words, cause in [
        ([store, str(picture), "--at", "slice=0"], "--overwrite"),
        ([store, str(picture), "--overwrite", "--at", "slice=3"], "no slice 3"),
        ([store, str(tmp_path / "out.doc")], ".png"),
        ([str(tmp_path / "absent.zarr"), str(picture), "--overwrite"], "does not exist"),
    ]:
        assert main(["plot", *words]) == 2
        assert cause in capsys.readouterr().err
    assert picture.read_bytes() == first
