"""Coordinates on their way into a zarr store and back.

A coordinate is stored as numbers, CF times or text, which any reader takes. What that leaves out,
such as a time zone or the levels of a MultiIndex, stands in its attribute `mmvdist_label` as JSON.
`restored` makes the coordinate whole again from that note.
"""

import json
import re
import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.conventions import encode_cf_variable

from mmvdist.errors import InputError
from mmvdist.io.store.as_json import describe_index, index_from, to_json
from mmvdist.io.store.location import PARTIAL, ROOT, WORK

NOTE = "mmvdist_label"
Note = dict[str, Any]

# xarray acts on these attributes when it reads, which would change values that are already right.
DECODED = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "_Encoding"}
DECODED |= {"calendar", "dtype", "coordinates"}
DECODED |= {NOTE}  # we act on this one, and labels that xarray alone read from a store have it
# In a file's name or a URL, these would mean something else.
UNSAFE = re.compile(rf"[/\\*?#\x00-\x1f]|::|^\.|^__|{re.escape(PARTIAL)}$")
CF_TIME = {"units", "calendar"}  # the part of the encoding of times that is kept
LONGEST_NAME = 60  # characters, of which each may take four of the 255 bytes of a file's name
TIMEDELTAS = xr.coders.CFTimedeltaCoder(decode_via_units=False)  # "seconds" may be a plain unit


def multi_indexes(labelled: xr.Dataset | xr.DataArray) -> dict[str, list[str]]:
    """The names of the levels of each dimension that has a MultiIndex."""
    indexes = {dim: labelled.indexes.get(dim) for dim in labelled.dims}
    return {
        str(dim): list(map(str, index.names))
        for dim, index in indexes.items()
        if isinstance(index, pd.MultiIndex)
    }


def with_multi_indexes(dataset: xr.Dataset, levels: Mapping[str, Sequence[str]]) -> xr.Dataset:
    """`dataset` with these coordinates joined into a MultiIndex for each dimension that it has."""
    for dim, names in levels.items():
        if not set(names) <= set(dataset.coords):
            continue
        attrs = {name: dataset[name].attrs for name in names}
        # `set_index` would sort each level, and so a falling latitude would unstack as rising.
        columns = [pd.Index(dataset[name].variable.data).factorize() for name in names]
        codes, labels = zip(*columns, strict=True)
        joined = xr.Coordinates.from_pandas_multiindex(
            pd.MultiIndex(labels, codes, names=names), dim
        )
        dataset = dataset.drop_vars(names).assign_coords(joined)
        for name in names:
            dataset[name].attrs.update(attrs[name])
    return dataset


def storable(dataset: xr.Dataset, caseless_files: Collection[str] = ()) -> dict[str, xr.Variable]:
    """The coordinates of `dataset` as they are stored, by the names of their arrays.

    `caseless_files` are those in the store, if it lies where "X" and "x" name one file.
    """
    levels = multi_indexes(dataset)
    coords = dataset.reset_index(list(levels)).coords
    taken = {ROOT, WORK, *map(str, dataset.variables), *map(str, dataset.dims)}
    found: dict[str, xr.Variable] = {}
    for name, coordinate in coords.items():
        plain, note = _encoded(name, coordinate.variable)
        files = {*caseless_files, *map(str, dataset.data_vars), *found} if caseless_files else set()
        stored_name = _array_name(str(name), taken, files)
        taken.add(stored_name)
        # CF lists a group's coordinates with spaces between them, so that list cannot hold all.
        if stored_name != name or stored_name.split() != [stored_name]:
            note["name"] = str(name)
        for dim, names in levels.items():
            if name == names[0]:
                note["levels"] = {dim: names}
        found[stored_name] = _with_note(plain, note)
    return found


def restored(store: xr.Dataset) -> xr.Dataset:
    """A store as xarray has opened it, with its coordinates as they were before `storable`."""
    coords = {}
    levels: dict[str, list[str]] = {}
    noted = [name for name, variable in store.variables.items() if NOTE in variable.attrs]
    for name in noted:
        note = json.loads(store[name].attrs[NOTE])
        coords[note.get("name", name)] = _decoded(store[name].variable, note)
        levels |= note.get("levels", {})
    if not noted:
        return store
    return with_multi_indexes(store.drop_vars(noted).assign_coords(coords), levels)


def check_storable(coords: Mapping[str, xr.Variable]) -> None:
    """Refuse a coordinate that would not come back from a store as it is."""
    for name, coordinate in coords.items():
        plain, note = _encoded(name, coordinate)
        if not note:
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                read = xr.decode_cf(xr.Dataset({"label": plain}), decode_timedelta=TIMEDELTAS)
                back = _decoded(read["label"].variable, json.loads(to_json(note)))
        except (ValueError, TypeError, LookupError, OverflowError) as error:
            raise _refusal(name, f"its {coordinate.dtype} labels cannot be read back") from error
        if not back.equals(coordinate):
            raise _refusal(name, f"its {coordinate.dtype} labels would change")


def _refusal(name: Hashable, cause: object) -> InputError:
    return InputError(
        f"a store cannot keep the coordinate {name!r} ({cause}): convert it to numbers, dates or "
        "text, drop it with drop_vars, or leave out store="
    )


def _array_name(name: str, taken: set[str], caseless_files: set[str]) -> str:
    def names_another_file(text: str) -> bool:
        return text.casefold() in {file.casefold() for file in caseless_files - {text}}

    safe = UNSAFE.sub("_", name)[:LONGEST_NAME]
    if safe == name and name not in ("", ROOT, WORK) and not names_another_file(name):
        return name
    while not safe or safe in taken or names_another_file(safe):
        safe += "x" if safe.startswith("_") else "_"
    return safe


def _with_note(plain: xr.Variable, note: Note) -> xr.Variable:
    attrs = {**plain.attrs, NOTE: to_json(note)} if note else plain.attrs
    return xr.Variable(plain.dims, plain.data, attrs)


def _encoded(name: Hashable, coordinate: xr.Variable) -> tuple[xr.Variable, Note]:
    """A variable of numbers or text, and the note from which `_decoded` gets the rest."""
    try:
        plain, note = _encoded_values(coordinate)
    except (ValueError, TypeError, OverflowError) as error:
        raise _refusal(name, error) from error
    hidden = {
        key: value
        for key, value in coordinate.attrs.items()
        if key in DECODED
        or key in plain.attrs
        or (key == "units" and "since" in str(value))
        or (key == "bounds" and "units" in plain.attrs)  # what it names would be read as times
    }
    plain.attrs |= {key: value for key, value in coordinate.attrs.items() if key not in hidden}
    return plain, note | ({"attrs": hidden} if hidden else {})


def _encoded_values(coordinate: xr.Variable) -> tuple[xr.Variable, Note]:
    dims, dtype = coordinate.dims, coordinate.dtype
    if isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
        index: Any = pd.Index(coordinate.data)
        naive = index.to_timestamp() if dtype.kind == "O" else index.tz_convert(None)
        plain, note = _encoded_values(xr.Variable(dims, naive.values, None, coordinate.encoding))
        return plain, note | {"pandas_dtype": str(dtype)}
    if not isinstance(dtype, np.dtype):  # such as categories and intervals
        index = pd.Index(coordinate.data)
        return _numbers_or_text(dims, np.asarray(index)), {"index": describe_index(index)}
    values = coordinate.values
    if _is_number(dtype):
        return xr.Variable(dims, values), {}
    if dtype.kind in "mM":
        fits_cf = dtype.kind == "m" or _fits_nanoseconds(values)
        plain = _as_cf_times(coordinate) if fits_cf else _numbers_or_text(dims, values)
        return plain, {"dtype": str(dtype)}
    if dtype.kind not in "OUST":
        raise TypeError(f"zarr has no type for {dtype}")
    if all(isinstance(value, str) for value in values.flat):
        return _numbers_or_text(dims, values), {}
    if all(type(value).__module__.startswith("cftime") for value in values.flat):
        return _as_cf_times(coordinate), {"cftime": True}
    objects = pd.Index(values.ravel(), dtype=object, tupleize_cols=False)
    note = {"index": describe_index(objects), "dtype": dtype.str}
    return _numbers_or_text(dims, values), note


def _decoded(variable: xr.Variable, note: Note) -> xr.Variable:
    values: Any = variable.values
    if "index" in note:
        values = index_from(note["index"])
    if "dtype" in note:
        is_text = variable.dtype.kind in "OUT"
        values = np.asarray(values, object if is_text else None).astype(note["dtype"])
        values = values.reshape(variable.shape)
    if "pandas_dtype" in note:
        dtype: Any = pd.api.types.pandas_dtype(note["pandas_dtype"])
        times = pd.DatetimeIndex(values)
        is_period = isinstance(dtype, pd.PeriodDtype)
        values = (
            times.to_period(dtype.freq) if is_period else times.tz_localize("UTC").astype(dtype)
        )
    if "cftime" in note:  # xarray has read the standard calendars as NumPy's dates
        numbers = encode_cf_variable(variable.to_base_variable())
        values = xr.coders.CFDatetimeCoder(use_cftime=True).decode(numbers).values
    attrs = {key: value for key, value in variable.attrs.items() if key != NOTE}
    encoding = {key: variable.encoding[key] for key in variable.encoding.keys() & CF_TIME}
    return xr.Variable(variable.dims, values, attrs | note.get("attrs", {}), encoding)


def _is_number(dtype: np.dtype) -> bool:
    return dtype.kind in "biufc" and dtype.type not in (np.longdouble, np.clongdouble)


def _fits_nanoseconds(dates: np.ndarray) -> bool:
    """Whether xarray can read these dates from CF's numbers: those from 1678 to 2261."""
    years = dates[~np.isnat(dates)].astype("datetime64[Y]").astype(int) + 1970
    return bool(years.size and years.min() >= 1678 and years.max() <= 2261)


def _as_cf_times(coordinate: xr.Variable) -> xr.Variable:
    """Whole numbers in the units of the file that the times came from, or else in finer ones."""
    encoding = {key: coordinate.encoding[key] for key in coordinate.encoding.keys() & CF_TIME}
    times = xr.Variable(coordinate.dims, coordinate.values, None, encoding | {"dtype": np.int64})
    with warnings.catch_warnings(action="ignore"):  # xarray says when it takes finer units
        return encode_cf_variable(times)


def _numbers_or_text(dims: Sequence[Hashable], values: np.ndarray) -> xr.Variable:
    if _is_number(values.dtype):
        return xr.Variable(dims, values)
    texts = [str(value).encode().decode() for value in values.flat]  # broken Unicode raises
    return xr.Variable(dims, np.array(texts, object).reshape(values.shape))
