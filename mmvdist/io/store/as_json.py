"""Attributes as JSON, and labels as JSON from which they can be built again."""

import datetime
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

# The labels that JSON has no type for: each one's class, its form in JSON, and the way back.
# A class comes before those that it derives from.
LABELS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "NA": (type(pd.NA), str, lambda _: pd.NA),
    "NaT": (type(pd.NaT), str, lambda _: pd.NaT),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "Timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (datetime.datetime, str, datetime.datetime.fromisoformat),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "Timedelta": (datetime.timedelta, lambda span: str(pd.Timedelta(span)), pd.Timedelta),
    "Period": (pd.Period, lambda each: [str(each), each.freqstr], lambda form: pd.Period(*form)),
    "Interval": (
        pd.Interval,
        lambda each: _describe((each.left, each.right, each.closed)),
        lambda form: pd.Interval(*_label_from(form)),
    ),
}


def to_json(value: object) -> str:
    """Arrays become lists, and whatever else JSON cannot hold becomes text."""
    return json.dumps(_plain(value))


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype(str) if value.dtype.kind in "mM" else value).tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


def describe_index(index: pd.Index) -> dict[str, Any]:
    """What `index_from` needs. Raises `TypeError` for a label of an unknown class."""
    if isinstance(index, pd.CategoricalIndex):
        categories, ordered = describe_index(index.categories), bool(index.ordered)
        return {"categories": categories, "codes": index.codes.tolist(), "ordered": ordered}
    return {"labels": [_describe(label) for label in index], "dtype": str(index.dtype)}


def index_from(form: Mapping[str, Any]) -> pd.Index:
    if "categories" in form:
        categories = index_from(form["categories"])
        return pd.Index(pd.Categorical.from_codes(form["codes"], categories, form["ordered"]))
    labels = [_label_from(label) for label in form["labels"]]
    return pd.Index(labels, dtype=form["dtype"], tupleize_cols=False)


def _describe(label: object) -> Any:
    if isinstance(label, np.generic) and label.dtype.kind in "biuf":
        label = label.item()
    if label is None or isinstance(label, bool | int | float | str):
        return label
    if isinstance(label, tuple):
        return [_describe(part) for part in label]
    for name, (kind, form_of, _) in LABELS.items():
        if isinstance(label, kind):
            return {name: form_of(label)}
    raise TypeError(f"it holds objects of the class {type(label).__name__}")


def _label_from(form: Any) -> Any:
    if isinstance(form, list):
        return tuple(map(_label_from, form))
    if isinstance(form, dict):
        ((name, inner),) = form.items()
        return LABELS[name][2](inner)
    return form
