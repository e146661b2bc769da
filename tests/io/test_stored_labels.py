"""Whatever labels the data have, a store gives them back, and xarray alone opens it."""

import datetime
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.io import store
from mmvdist.io.formats.zarr import open_checked

HOURS = pd.date_range("2020-03-29", periods=4, freq="h")  # Europe's clocks change among them
NUMBERS = np.arange(4.0)


def objects(*labels):
    return pd.Index(labels, dtype=object, tupleize_cols=False).values


def on_time(values, attrs=None, encoding=None):
    return xr.Variable("time", values, attrs, encoding)


LABELS = {
    "dates": on_time(HOURS, {"long_name": "start", "bounds": "time_bounds"}),
    "dates from floats": on_time(
        HOURS + pd.Timedelta("90s"),
        encoding={"units": "days since 1970-01-01", "dtype": "float64", "_FillValue": np.nan},
    ),
    "dates with a gap": on_time(HOURS.insert(1, pd.NaT)[:4]),
    "nanoseconds": on_time(HOURS.as_unit("ns") + pd.Timedelta(1)),
    "distant dates": on_time(np.array(["0850", "1500", "2000", "3000"], "datetime64[s]")),
    "time zone": on_time(HOURS.tz_localize("UTC").tz_convert("Europe/Berlin")),
    "fixed offset": on_time(HOURS.tz_localize("+05:30")),
    "periods": on_time(pd.period_range("2020Q1", periods=4, freq="Q")),
    "months": on_time(pd.period_range("2020-01", periods=4, freq="M")),
    "timedeltas": on_time(pd.to_timedelta([0, 1.5, None, 4], "ms")),
    "units with since": on_time(NUMBERS, {"units": "ms since stimulus"}),
    "undecoded times": on_time(NUMBERS, {"units": "days since 2000-01-01", "calendar": "360_day"}),
    "seconds": on_time(NUMBERS, {"units": "seconds"}),
    "packed": on_time(NUMBERS / 3, encoding={"scale_factor": 0.5, "dtype": "int16"}),
    "still packed": on_time(np.arange(4), {"scale_factor": 0.5, "add_offset": 3, "_FillValue": 2}),
    "fill value": on_time(NUMBERS, {"_FillValue": np.nan, "valid_range": np.array([0, 3])}),
    "from another store": on_time(NUMBERS, {"mmvdist_label": '{"name": "m/z"}'}),
    "text": on_time(["a", "", "ü/ß", "nan"]),
    "bytes": on_time(np.array([b"a", b"\xff", b"", b"cd"])),
    "mixed": on_time(objects(1, "1", None, 2.5)),
    "tuples": on_time(objects((1, "a"), (1, "b"), (2, "a"), (2, "b"))),
    "days": on_time(objects(*(datetime.date(2020, 1, day) for day in range(1, 5)))),
    "booleans": on_time([True, False, True, True]),
    "categories": on_time(pd.Categorical(["low", "high", None, "low"], ["low", "high"], True)),
    "intervals": on_time(pd.interval_range(0.0, 2.0, 4, closed="left")),
    "intervals of dates": on_time(pd.interval_range(HOURS[0], periods=4)),
    "bins": on_time(pd.cut([1, 2, 7, 9], [0, 5, 10])),
}


def sealed(dataset, folder):
    """`dataset` after a store, as we open it and as xarray does."""
    store.labels.check_storable({name: dataset[name].variable for name in dataset.coords})
    with store.creating(folder / "out.zarr") as draft:
        store.seal(draft, "result", dataset)
    ours = store.open_store(folder / "out.zarr").drop_attrs(deep=False)
    return ours, xr.open_zarr(folder / "out.zarr", consolidated=False).load()


@pytest.mark.parametrize("name", ["time", "beside"])
@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_a_coordinate_comes_back(labels, name, tmp_path):
    dataset = xr.Dataset({"x": ("time", NUMBERS)}, {name: labels})
    ours, plain = sealed(dataset, tmp_path)
    xr.testing.assert_identical(ours, dataset)
    assert ours[name].dtype == dataset[name].dtype or ours[name].dtype.kind == "T"
    assert name in plain.coords


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "standard"])
def test_a_models_calendar_comes_back(calendar, tmp_path):
    pytest.importorskip("cftime")
    dates = xr.date_range("2000-02-27", periods=4, calendar=calendar, use_cftime=True)
    ours, plain = sealed(xr.Dataset(coords={"time": dates}), tmp_path)
    assert list(ours["time"].values) == list(dates)
    assert list(plain["time"].dt.day) == list(dates.day)


def test_xarray_alone_gets_times_in_their_files_units_and_zones_as_utc(tmp_path):
    encoding = {"units": "hours since 1970-01-01", "dtype": "float32", "_FillValue": np.nan}
    coords = {"time": on_time(HOURS, encoding=encoding), "local": LABELS["time zone"]}
    _, plain = sealed(xr.Dataset(coords=coords), tmp_path)
    np.testing.assert_array_equal(plain["time"], HOURS)
    np.testing.assert_array_equal(plain["local"], HOURS)
    assert plain["time"].encoding["units"] == "hours since 1970-01-01"


@pytest.mark.parametrize("name", ["m/z", "echo time", "..", "zarr.json", "__x", "T [K]", "ü" * 200])
def test_any_name_comes_back(name, tmp_path):
    for folder, dim in (("own", name), ("other", "time")):
        dataset = xr.Dataset({"x": (dim, NUMBERS)}, {name: (dim, NUMBERS), "m_z": 7})
        xr.testing.assert_identical(sealed(dataset, tmp_path / folder)[0], dataset)


def test_what_the_bounds_of_dates_name_is_not_read_as_dates(tmp_path):
    dataset = xr.Dataset({"x": ("time", NUMBERS)}, {"time": on_time(HOURS, {"bounds": "x"})})
    ours, plain = sealed(dataset, tmp_path)
    xr.testing.assert_identical(ours, dataset)
    np.testing.assert_array_equal(plain["x"], NUMBERS)


def test_names_stay_apart_where_files_ignore_case(tmp_path):
    dataset = xr.Dataset({"std": ("X", NUMBERS)}, {"X": NUMBERS, "Std": 1, "T": 2, "t": 3})
    with store.creating(tmp_path / "out.zarr") as draft:
        (draft / "_UNFINISHED").write(b"")  # on macOS and Windows, this is `_unfinished`
        store.require_array(draft / "x", {"X": 4}, [4], float)[:] = NUMBERS  # as a worker does
        for _ in range(2):  # a resumed run seals again
            store.seal(draft, "result", dataset)
        (draft / "_UNFINISHED").remove()
    arrays = [path.parent.name.lower() for path in tmp_path.glob("out.zarr/*/zarr.json")]
    assert len(arrays) == len(set(arrays)) == 6
    found = store.open_store(tmp_path / "out.zarr").drop_attrs(deep=False)
    xr.testing.assert_identical(found, dataset.assign(x=("X", NUMBERS)))


@pytest.mark.parametrize(
    "packing",
    [{"add_offset": 8.0}, {"scale_factor": 0.5}, {"_FillValue": -9.0}, {"missing_value": -9.0}],
    ids=str,
)
def test_a_packed_store_of_another_program_is_unpacked(packing, tmp_path):
    values = [0, 1, np.nan, 3]
    encoding = {"x": {"_FillValue": None} | packing}
    xr.Dataset({"x": ("time", values)}).to_zarr(tmp_path, encoding=encoding, consolidated=False)
    np.testing.assert_array_equal(open_checked(str(tmp_path))["x"], values)


def test_attributes_that_json_lacks_become_text(tmp_path):
    attrs = {"made": np.datetime64("2020-01-02", "ns"), "gains": {(1, 2): 1j}, "by": {"a"}}
    ours, _ = sealed(xr.Dataset(coords={"time": on_time(NUMBERS, attrs)}), tmp_path)
    made = "2020-01-02T00:00:00.000000000"
    assert ours["time"].attrs == {"made": made, "gains": {"(1, 2)": "1j"}, "by": "{'a'}"}


def stacked_data():
    values = np.random.default_rng(0).normal(size=(2, 2, 2, 3, 4)) + 10 * (NUMBERS > 1)
    coords = {"subject": ["b", "a"], "run": [1, 2], "lat": [10.0, 0.0], "lon": [5, 6, 7]}
    y = xr.DataArray(values, coords | {"time": LABELS["time zone"]}, (*coords, "time"))
    y["lat"].attrs["units"] = "degrees_north"
    return y, y.stack(trial=["subject", "run"], pixel=["lat", "lon"])


OPTIONS = {"transform": ops.Difference(4), "noise_variance": 1.0, "vector_dim": "pixel"}
OPTIONS["data_dims"] = "time"


def test_stacked_dimensions_unstack_also_after_a_failure_and_a_resume(tmp_path):
    y, stacked = stacked_data()
    stacked = stacked.assign_coords({"dose/kg": ("trial", NUMBERS)})
    spoiled, path = stacked.copy(), tmp_path / "out.zarr"
    spoiled.loc[{"subject": "a", "run": 2}] = np.nan
    with pytest.raises(mmv.RunError, match="subject=a, run=2: vector 0"):
        spoiled.mmv.solve(mmv.IAS(), store=path, **OPTIONS)
    in_memory = stacked.mmv.solve(mmv.IAS(), **OPTIONS)["x"]
    for _ in range(2):  # the second finds it finished
        x = stacked.mmv.solve(mmv.IAS(), store=path, resume=True, **OPTIONS)["x"]
        xr.testing.assert_identical(x, in_memory)
    unstacked = x.drop_vars("dose/kg").unstack()
    xr.testing.assert_identical(unstacked.coords.to_dataset(), y.coords.to_dataset())


@pytest.mark.parametrize("units", ["seconds", "days since 2000-01-01"])
def test_the_datas_attributes_and_slashes_leave_a_stored_result_as_it_is(units, tmp_path):
    attrs = {"units": units, "scale_factor": 2, "add_offset": 1, "_FillValue": 0}
    y = stacked_data()[1].isel(trial=[0, 1]).drop_vars(["trial", "subject", "run"])
    y = y.rename(trial="dose/kg").assign_attrs(attrs).rename("a/b")
    stored = y.mmv.solve(mmv.IAS(), store=tmp_path / "out.zarr", **OPTIONS)
    xr.testing.assert_identical(stored["x"], y.mmv.solve(mmv.IAS(), **OPTIONS)["x"])


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_a_stored_posterior_has_the_labels(tmp_path):
    stacked = stacked_data()[1].isel(trial=[1, 2]).assign_coords({"echo time": 3.5})
    for path in (None, tmp_path / "out.zarr"):
        tree = stacked.mmv.sample(chains=1, draws=8, warmup=2, store=path, **OPTIONS)
        found = tree["summary"]["x_mean"].coords.to_dataset()
        xr.testing.assert_identical(found, stacked.coords.to_dataset())
    assert "x" in xr.open_datatree(path, engine="zarr", consolidated=False)["posterior"]
    with pytest.raises(mmv.InputError, match="rename 'm/z'"):
        stacked.rename({"echo time": "m/z"}).mmv.sample(**OPTIONS)


@pytest.mark.parametrize(
    "labels",
    [
        objects(*(Fraction(n, 3) for n in range(4))),
        np.zeros(4, [("a", int)]),
        ["a", "b", "c", "\ud800"],
        HOURS.tz_localize(datetime.timezone(datetime.timedelta(hours=1), "ship's time")),
    ],
    ids=["fractions", "records", "broken text", "own zone"],
)
def test_what_cannot_be_kept_is_refused_before_anything_is_written(labels, tmp_path):
    y = stacked_data()[1].assign_coords(odd=("time", labels))
    with pytest.raises(mmv.InputError, match=r"cannot keep the coordinate 'odd'.*drop_vars"):
        y.mmv.solve(store=tmp_path / "out.zarr", **OPTIONS)
    assert not list(tmp_path.iterdir())
