import numpy as np
import xarray as xr

import mmvdist as mmv


def tree_of(x, dims, converged=True):
    draws = xr.DataArray(x, dims=("chain", "draw", *dims))
    mean = draws.mean(("chain", "draw"))
    summary = {"x_mean": mean, "x_std": abs(mean), "x_lower": mean - 1, "x_upper": mean + 2}
    return xr.DataTree.from_dict(
        {
            "/": xr.Dataset({"converged": converged}, attrs={"source": "a$b^$.npy"}),
            "posterior": xr.Dataset({"x": draws, "tau": abs(draws).max(dims)}),
            "summary": xr.Dataset(summary | {"x_rhat": 1 + abs(mean)}),
        }
    )


def test_signals_get_bands_and_the_trace_of_the_worst_entry():
    x = np.random.default_rng(0).normal(size=(3, 20, 2, 8, 2))
    x[:, :, 1, 5, 0] += 10
    figure = mmv.plot.draw(tree_of(x, ("vector", "position", "part"), converged=False))
    figure.draw_without_rendering()
    bands, worst, _, tau = figure.axes
    assert bands.collections[1].get_paths()[0].vertices[:, 1].max() == x.mean((0, 1)).max() + 2
    np.testing.assert_array_equal(worst.lines[2].get_ydata(), x[2, :, 1, 5, 0])
    assert tau.get_title() == "tau"
    assert "NOT CONVERGED" in figure.get_suptitle()


def test_images_get_maps_at_the_chosen_place():
    x = np.random.default_rng(0).normal(size=(2, 5, 3, 2, 6, 7))
    tree = tree_of(x, ("slice", "vector", "row", "column"), ("slice", [True] * 3))
    figure = mmv.plot.draw(tree, slice=2, vector=1)
    shown = figure.axes[1].images[0].get_array()
    np.testing.assert_allclose(shown, abs(x.mean((0, 1))[2, 1]))


def test_joint_images_are_drawn_though_their_summary_has_no_echoes():
    draws = np.random.default_rng(0).random((2, 5, 3, 6, 7))
    dims, mean = ("echo", "row", "column"), draws.mean((0, 1))
    images = {f"image{end}": (dims, mean) for end in ("", "_std", "_lower", "_upper", "_rhat")}
    tree = xr.DataTree.from_dict(
        {
            "/": xr.Dataset(images | {"converged": True}),
            "posterior": xr.Dataset({"image": (("chain", "draw", *dims), draws)}),
            "summary": xr.Dataset({"vartheta_mean": 1.0}),
        }
    )
    for index, echo in [({}, 1), ({"echo": 2}, 2)]:
        shown = mmv.plot.draw(tree, **index).axes[0].images[0].get_array()
        np.testing.assert_array_equal(shown, mean[echo])


def test_bands_lie_on_dates_and_name_their_vectors_in_plain_text():
    days = np.arange("2024-03-01", "2024-03-09", dtype="M8[D]").astype("M8[ns]")
    tree = tree_of(np.random.default_rng(0).normal(size=(2, 5, 2, 8)), ("band", "time"))
    tree["summary"] = tree["summary"].to_dataset().assign_coords(band=["$0_to_$5", "b"], time=days)
    figure = mmv.plot.draw(tree)
    figure.draw_without_rendering()
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_xdata(), days)
    assert figure.axes[0].get_legend().get_texts()[0].get_text() == r"band \$0_to_\$5"
