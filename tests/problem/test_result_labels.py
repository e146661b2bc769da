"""A result has the dimensions, coordinates and units of its input."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.engine.storage import pieces

pytestmark = pytest.mark.filterwarnings("ignore::mmvdist.errors.ConvergenceWarning")

DAYS = pd.date_range("2021-06-01", periods=48, name="time")
FIRST_WARM_DAY = pd.Timestamp("2021-06-21")
STEPS = ops.Difference(len(DAYS))
RISE = xr.DataArray([[1.0, 2, 3], [4, 5, 6]], {"lat": [60.0, 50], "lon": [5.0, 6, 7]})
TRUTH = xr.DataArray(DAYS >= FIRST_WARM_DAY, {"time": DAYS}) * RISE
Y = (TRUTH + 0.05 * np.random.default_rng(0).normal(size=TRUTH.shape)).assign_attrs(units="K")
QUICK = {"transform": STEPS, "noise_variance": 0.05**2}


def assert_is_truth(x, truth=TRUTH):
    xr.testing.assert_allclose(x.transpose(*truth.dims), truth, atol=0.05)


@pytest.fixture(scope="module")
def result():
    return Y.mmv.solve(vector_dim=["lat", "lon"], **QUICK)


def test_several_dimensions_of_vectors_come_back_as_they_were(result):
    assert result["x"].dims == ("lat", "lon", "time")
    assert result["noise_variance"].dims == ("lat", "lon")
    assert result["theta"].dims == ("coefficient",)
    assert_is_truth(result["x"])


@pytest.mark.parametrize("vectors_a_file", [1, 2, 3, 6])
def test_workers_store_parts_of_a_map(client, monkeypatch, tmp_path, vectors_a_file):
    size = vectors_a_file * 8 * len(DAYS)

    def set_size(size):
        from mmvdist.engine.storage import pieces

        pieces.FILE_BYTES = size

    usual = pieces.FILE_BYTES
    monkeypatch.setattr(pieces, "FILE_BYTES", size)
    client.run(set_size, size)
    try:
        lazy = Y.chunk(lon=2)
        options = {"client": client, "store": tmp_path / "map.zarr", **QUICK}
        stored = lazy.mmv.solve(vector_dim=["lon", "lat"], **options)
    finally:
        client.run(set_size, usual)
    assert stored["x"].dims == ("lon", "lat", "time")
    assert stored["x"].attrs == {"units": "K"}
    assert_is_truth(stored["x"])


def test_stacked_vectors_unstack():
    stacked = Y.stack(pixel=["lat", "lon"]).mmv.solve(vector_dim="pixel", **QUICK)
    assert_is_truth(stacked["x"].unstack("pixel"))


def test_a_problem_of_one_vector_has_no_dimension_for_it():
    record = Y.sel(lat=50, lon=6).mmv.solve(**QUICK)
    assert (record["x"].dims, record["noise_variance"].dims) == (("time",), ())
    assert_is_truth(record["x"], TRUTH.sel(lat=50, lon=6))

    each = Y.mmv.solve(vector_dim=[], **QUICK)
    assert each["theta"].dims == ("lat", "lon", "coefficient")
    assert_is_truth(each["x"])


def test_noise_levels_are_matched_along_each_dimension_of_vectors():
    levels = (0.002 * RISE).T.sortby("lat")
    found = Y.mmv.solve(transform=STEPS, vector_dim=["lat", "lon"], noise_variance=levels)
    xr.testing.assert_allclose(found["noise_variance"], 0.002 * RISE)


def test_a_step_has_the_date_of_the_first_sample_after_it(result):
    theta = result["theta"]
    assert theta["coefficient_time"][theta.argmax("coefficient")] == FIRST_WARM_DAY
    assert theta.sel(coefficient=19) == theta.max()  # the rows still count from 0


def test_a_bend_has_the_date_of_its_corner():
    ramps = (Y - TRUTH + TRUTH.cumsum("time") - TRUTH).sel(lat=60)  # zero up to that day
    options = QUICK | {"transform": ops.Difference(len(DAYS), 2)}
    theta = ramps.mmv.solve(vector_dim="lon", **options)["theta"]
    assert theta["coefficient_time"][theta.argmax("coefficient")] == FIRST_WARM_DAY


def test_variables_have_units_where_they_are_known(result):
    units = {name: result[name].attrs.get("units") for name in ("x", "theta", "noise_variance")}
    assert units == {"x": "K", "theta": "K^2", "noise_variance": "K^2"}

    wind = Y.assign_attrs(units="m s-1")
    through_a_matrix = wind.mmv.solve(forward=np.eye(48), vector_dim=["lat", "lon"], **QUICK)
    assert through_a_matrix["noise_variance"].attrs == {"units": "(m s-1)^2"}
    assert through_a_matrix["x"].attrs == through_a_matrix["theta"].attrs == {}


@pytest.mark.parametrize("forward", [None, np.eye(48)], ids=["identity", "matrix"])
def test_outliers_have_the_labels_of_the_data(forward, tmp_path):
    spike, gap = {"time": "2021-06-08", "lat": 50, "lon": 7}, {"time": "2021-07-04", "lon": 5}
    y = Y.copy()
    y.loc[spike], y.loc[gap] = 3, np.nan
    problem = mmv.Problem(
        y, forward, STEPS, vector_dim=["lat", "lon"], skipna=True, noise_model="student"
    )
    found = mmv.solve(problem, store=tmp_path / "out.zarr")["outlier_probability"].compute()
    xr.testing.assert_equal(found.isnull().transpose(*y.dims), y.isnull())
    assert found.sel(spike) > 0.9


def test_each_problem_may_have_its_own_forward_operator():
    gains = xr.DataArray([2.0, -3], {"lat": [50.0, 60]})  # not in the data's order
    forward = gains * xr.DataArray(np.eye(48), {"time": DAYS, "day": range(48)})
    y = Y - TRUTH + gains * TRUTH
    found = y.mmv.solve(forward=forward, vector_dim="lon", data_dims="time", **QUICK)
    assert found["x"].dims == ("lat", "lon", "day")
    assert_is_truth(found["x"], TRUTH.rename(time="day").assign_coords(day=range(48)))


def test_a_table_keeps_its_labels():
    table = Y.sel(lat=60, drop=True).to_pandas().set_axis(["Oslo", "Bergen", "Bodø"], axis=1)
    by_column = mmv.solve(mmv.Problem(table, vector_dim="columns", **QUICK))["x"].to_pandas().T
    assert by_column.index.equals(DAYS)
    assert list(by_column.columns) == ["Oslo", "Bergen", "Bodø"]
    np.testing.assert_allclose(by_column, table, atol=0.2)

    # Without `vector_dim` its rows are the vectors, as those of an array are.
    by_row = mmv.solve(mmv.Problem(table.T, **QUICK))["x"]
    assert by_row.dims == ("vector", "position")
    np.testing.assert_allclose(by_row.to_pandas().T, by_column)
    np.testing.assert_array_equal(by_row["time"], DAYS)

    series = mmv.solve(mmv.Problem(table["Bodø"], **QUICK))["theta"]
    assert series["coefficient_time"][series.argmax("coefficient")] == FIRST_WARM_DAY


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vector_dim": ["lat", "depth"]}, "none is called 'depth'"),
        ({"vector_dim": ["lat", "lat"]}, "list different ones"),
        ({"vector_dim": ["lat", "lon", "time"]}, "data_dims="),
        ({"vector_dim": "lat", "noise_variance": Y.rename(lon="depth")}, "'depth'"),
    ],
)
def test_dimensions_that_do_not_fit_are_named(options, message):
    with pytest.raises(mmv.InputError, match=message):
        mmv.Problem(Y, transform=STEPS, **options)


TABLE = Y.sel(lat=60, drop=True).to_pandas()


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y.to_dataset(name="kelvin"), r"Dataset with the variables \['kelvin'\]: choose one"),
        (TABLE, "fit its columns: give vector_dim='lon'"),
        (TABLE.reset_index(), "the column 'time' of y holds datetime64.*set_index"),
    ],
    ids=["dataset", "records in columns", "dates in a column"],
)
def test_a_file_as_it_was_read_gets_the_step_that_is_missing(y, message):
    with pytest.raises(mmv.InputError, match=message):
        mmv.Problem(y, transform=STEPS)
