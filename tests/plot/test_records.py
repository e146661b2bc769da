"""Figures of labelled records: text stays text, dates stay dates, and empty vectors are skipped."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.dates import num2date

import mmvdist as mmv

DAYS = pd.date_range("2024-03-01", periods=12)
NOT_TEX = "$0_to_$5"  # Matplotlib raises if it parses this


def record(time=DAYS, stations=("a", "b")):
    """A result with a step before sample 5, and an outlier in sample 8 of the last station."""
    dims, step = ("station", "time"), np.eye(11)[4]
    x = np.arange(1.0, 1 + len(stations))[:, None] * (np.arange(12) >= 5)
    outliers = np.zeros(x.shape)
    outliers[-1, 8] = 0.9
    return xr.Dataset(
        {
            "x": (dims, x, {"units": "hPa"}),
            "std": (dims, np.full(x.shape, 0.1)),
            "theta": ("coefficient", step + 1e-6),
            "row_probability": ("coefficient", step),
            "outlier_probability": (dims, outliers),
        },
        {"station": list(stations), "time": time, "coefficient_time": ("coefficient", time[1:])},
    )


def drawn(result, **index):
    figure = mmv.plot.draw(result, **index)
    figure.draw_without_rendering()
    return figure


def as_seen(texts):
    return [text.get_text().replace(r"\$", "$") for text in texts]


def marks(axes):
    """The places and heights of the last stems in a panel."""
    return list(zip(*axes.lines[-1].get_data(), strict=True))


def test_steps_and_outliers_are_marked_at_their_dates():
    signals, _, steps, outliers = drawn(record()).axes
    assert marks(steps) == [(np.datetime64("2024-03-06"), 1)]
    assert marks(outliers) == [(np.datetime64("2024-03-09"), 0.9)]
    assert signals.get_xlim() == steps.get_xlim() == outliers.get_xlim()
    assert signals.get_ylabel() == "x (hPa), 90% interval"


def test_a_solved_record_shows_its_step_at_its_date():
    noise = 0.05 * np.random.default_rng(0).normal(size=12)
    series = xr.DataArray((DAYS >= "2024-03-06") + noise, {"time": DAYS})
    result = series.mmv.solve(transform=mmv.operators.Difference(12), noise_variance=0.05**2)
    likely = [day for day, chance in marks(drawn(result).axes[2]) if chance > 0.5]
    assert likely == [np.datetime64("2024-03-06")]


def test_hours_are_those_of_their_time_zone():
    hours = pd.date_range("2024-03-01 09:00", periods=12, freq="h", tz="Asia/Tokyo")
    axes = drawn(record(hours)).axes[0]
    ticks = dict(zip(as_seen(axes.get_xticklabels()), axes.get_xticks(), strict=True))
    assert num2date(ticks["12:00"]) == hours[3]


def test_labels_stay_text():
    result = record([f"{NOT_TEX}{n}" for n in range(12)], [NOT_TEX, "_b"])
    result["x"].attrs["units"] = NOT_TEX
    axes = drawn(result.rename(time=f"{NOT_TEX} ")).axes[0]
    assert as_seen(axes.get_legend().get_texts()) == [f"station {NOT_TEX}", "station _b"]
    assert f"{NOT_TEX}0" in as_seen(axes.get_xticklabels())
    assert as_seen([axes.xaxis.label]) == [f"{NOT_TEX} "]


def test_empty_vectors_give_way_to_those_with_data():
    result = record(stations="abcdef")
    result["x"][[0, 2]] = np.nan
    names = as_seen(drawn(result).axes[0].get_legend().get_texts())
    assert names == [f"station {name}" for name in "bdef"]


def test_an_empty_vector_that_is_asked_for_keeps_its_dates():
    result = record()
    result["x"][0] = np.nan
    signals, *_, steps, _ = drawn(result, station=0).axes
    assert as_seen(signals.texts) == ["no data"]
    assert [num2date(end).year for end in steps.get_xlim()] == [2024, 2024]


def test_a_masked_middle_of_a_map_gives_way_to_the_nearest_problem_with_data():
    result = xr.concat([record()] * 5, "cell", data_vars="all")
    is_sea = xr.DataArray([True, False, False, True, True], dims="cell")
    result = result.where(is_sea).assign(noise_variance=is_sea.where(is_sea), converged=is_sea)
    assert drawn(result).get_suptitle() == "cell 3"


def test_several_dimensions_of_vectors_are_named_in_the_legend():
    result = xr.concat([record()] * 2, pd.Index([1.5, 2.5], name="height"), data_vars="all")
    result.attrs["vector_dims"] = ["height", "station"]
    names = as_seen(drawn(result[["x"]].transpose("time", ...)).axes[0].get_legend().get_texts())
    assert names == [f"height {h}, station {s}" for h in (1.5, 2.5) for s in "ab"]


@pytest.mark.parametrize(
    ("result", "index", "cause"),
    [
        (record(), {"time": 3}, "no curve to draw at time 3"),
        (record(), {"station": "a"}, "give a position"),
        (xr.Dataset({"image": (("row", "column"), np.eye(5))}), {"row": 3}, "no image to draw"),
    ],
)
def test_a_place_that_leaves_nothing_to_draw_is_refused(result, index, cause):
    with pytest.raises(mmv.InputError, match=cause):
        mmv.plot.draw(result, **index)
