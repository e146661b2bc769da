"""Windows, montages, movies, comparisons and the figure of a fit show the right values."""

import numpy as np
import pytest
import xarray as xr
from PIL import Image, ImageSequence

import mmvdist as mmv
from mmvdist.cli.main import main
from mmvdist.plot import draw

TIMES = np.array([10.0, 20, 40])
DENSITY = np.pad(np.linspace(0.5, 1, 120).reshape(10, 12), 3, constant_values=0.01)
IMAGES = np.stack([DENSITY * np.exp(-TIMES[:, None, None] / t2) for t2 in (30, 60)])
DIMS = ("slice", "echo", "row", "column")
RESULT = xr.Dataset(
    {
        "image": (DIMS, IMAGES),
        "image_complex": (DIMS, IMAGES + 0j),
        "image_std": (DIMS, 0.1 + 0 * IMAGES),
    },
    {"echo_time_ms": ("echo", TIMES)},
    {"mmvdist_kind": "result"},
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("views") / "result.zarr"
    RESULT.to_zarr(path, consolidated=False, write_empty_chunks=True)
    return str(path)


def panels(figure):
    return {axes.get_title(): axes.images[0] for axes in figure.axes if axes.images}


def test_a_window_applies_to_the_image_and_not_to_its_error_bar():
    shown = panels(draw(RESULT, window=(0.2, 0.5)))
    assert shown["image"].get_clim() == (0.2, 0.5)
    assert shown["standard deviation"].get_clim() == (0, pytest.approx(0.1))


def test_a_montage_has_each_echo_in_one_window():
    shown = panels(draw(RESULT, series="echo", slice=0))
    assert list(shown) == ["echo 0: 10 ms", "echo 1: 20 ms", "echo 2: 40 ms"]
    np.testing.assert_array_equal([image.get_array() for image in shown.values()], IMAGES[0])
    assert len({image.get_clim() for image in shown.values()}) == 1


def test_a_long_series_is_thinned_and_says_so():
    figure = draw(RESULT.isel(slice=np.arange(80) % 2), series="slice")
    assert (
        list(panels(figure))[:2] == ["slice 0", "slice 3"] and "one in 3" in figure.get_suptitle()
    )


def test_a_movie_fades_as_its_echoes_do(store, tmp_path):
    words = ["plot", store, str(tmp_path / "a.gif"), "--window", "0,1", "--at", "slice=0"]
    assert (main(words), main(words), main([*words, "--overwrite"])) == (0, 2, 0)
    with Image.open(tmp_path / "a.gif") as movie:
        middle = (movie.width // 2, movie.height // 2)
        greys = np.array(
            [frame.convert("L").getpixel(middle) for frame in ImageSequence.Iterator(movie)]
        )
    np.testing.assert_allclose(greys / greys[0], np.exp(-(TIMES - 10) / 30), atol=0.02)


@pytest.mark.parametrize("kind", ["whole", "one image", "file", "result"])
def test_a_comparison_gives_the_error_and_the_share_that_the_intervals_hold(kind, tmp_path):
    wanted = 1.25 * IMAGES
    np.save(tmp_path / "a.npy", wanted)
    references = {"whole": wanted, "one image": wanted[1, 0], "file": tmp_path / "a.npy"}
    reference = references.get(kind, RESULT.assign(image=(DIMS, wanted)))
    shown = panels(draw(RESULT, reference=reference, echo=0))
    np.testing.assert_allclose(shown["difference: error 20.0%"].get_array(), -0.25 * IMAGES[1, 0])
    held = np.mean(0.25 * IMAGES[1, 0, 3:-3, 3:-3] <= 0.1645)
    assert 0.2 < held < 0.8 and f"{held:.0%} inside" in list(shown)[-1]


def test_a_fit_shows_its_maps_in_their_units_without_the_air():
    shown = panels(draw(mmv.mri.fit(RESULT), window="0,100", slice=0))
    assert list(shown) == ["t2_ms (ms)", "amplitude", "misfit"]
    t2 = shown["t2_ms (ms)"].get_array()
    assert t2.count() == 120 and t2.mean() == pytest.approx(30, rel=1e-3)
    assert shown["t2_ms (ms)"].get_clim() == (0, 100) != shown["amplitude"].get_clim()


@pytest.mark.parametrize(
    ("name", "flags", "words"),
    [
        ("a.png", ["--window", "1,0"], "a low and a high"),
        ("a.png", ["--window", "wide"], "a low and a high"),
        ("a.png", ["--series", "frame"], "one of slice, echo"),
        ("a.gif", ["--at", "slice=0", "--at", "echo=0"], "no series"),
        ("a.gif", ["--reference", "b.npy"], "no --reference"),
        ("a.png", ["--reference", "b.npy"], "has shape (4, 4)"),
        ("a.png", ["--reference", "b.npy", "--series", "echo"], "either"),
    ],
)
def test_a_wrong_call_is_explained(store, name, flags, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("b.npy", np.ones((4, 4)))
    assert main(["plot", store, name, *flags]) == 2
    assert words in capsys.readouterr().err and not (tmp_path / name).exists()
