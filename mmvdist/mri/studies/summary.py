"""A study's folder beside its stores: the record of its settings, and the table of its files."""

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mmvdist.engine.storage.run_spec import describe, differences
from mmvdist.errors import InputError
from mmvdist.io.store import STUDY
from mmvdist.io.store.location import PARTIAL, Location, writing

TABLE, PICTURE = "summary.csv", "summary.png"
FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")  # a spreadsheet acts on a cell that starts so


class Row(NamedTuple):
    """One file, at one factor if the study undersamples."""

    file: str
    acceleration: float | None
    status: str  # "done" or "failed"
    reliable: bool = False
    nrmse: float | None = None
    ssim: float | None = None
    seconds: float = 0.0  # that its slices took on their workers
    message: str = ""


def store_name(file: str, acceleration: float | None) -> str:
    return f"{file}.zarr" if acceleration is None else f"{file}.{acceleration:g}x.zarr"


class Summary:
    """That of the study in `folder`. Building it checks that this study may write there.

    Attributes:
        rows: By file and factor. A resumed study starts with those that were done.
        root: The folder from which the earlier study's files were named, if there was one.
    """

    def __init__(
        self, folder: Location, settings: Mapping[str, Any], resume: bool, overwrite: bool
    ):
        self.folder, self.settings = folder, describe(settings)
        self.rows: dict[tuple[str, float | None], Row] = {}
        self.root: str | None = None
        names = [name for name in folder.names() if not name.endswith(PARTIAL)]
        if not names and (not folder.exists() or folder.files.isdir(folder.url)):
            return
        if STUDY not in names:
            raise InputError(f"{folder} is no study, so it is left alone: choose another output")
        if not (resume or overwrite):
            raise InputError(
                f"{folder} exists: choose another output, continue it with --resume (resume=True), "
                "or replace its results with --overwrite (overwrite=True)"
            )
        if resume:
            self._recall(overwrite)

    def _recall(self, overwrite: bool) -> None:
        try:
            record = json.loads((self.folder / STUDY).read())
            settings, root = dict(record["settings"]), str(record["root"])
            rows = [Row(**row) for row in record["rows"]]
        except (ValueError, TypeError, KeyError):
            return  # each store has its own record, so only the seconds are lost
        if changes := list(differences(settings, self.settings)):
            if overwrite:
                return
            raise InputError(
                f"{self.folder} was started with other settings ({'; '.join(changes[:3])}): resume "
                "it as it was started, choose another output, or start again with --overwrite"
            )
        self.root = root
        for row in rows:
            if row.status == "done" and (self.folder / store_name(*row[:2])).exists():
                self.rows[row[:2]] = row

    def add(self, row: Row) -> None:
        """A run that found its store finished has not seen the warnings of its solving."""
        if (earlier := self.rows.get(row[:2])) and row.status == "done":
            message = row.message if row.seconds else earlier.message
            row = row._replace(seconds=row.seconds + earlier.seconds, message=message)
        self.rows[row[:2]] = row

    def in_order(self) -> list[Row]:
        return sorted(self.rows.values(), key=lambda row: (row.file, row.acceleration or 0))

    def save(self) -> None:
        rows = self.in_order()
        record = {"root": self.root, "settings": self.settings, "rows": [r._asdict() for r in rows]}
        with writing(self.folder):
            (self.folder / STUDY).write(json.dumps(record, indent=1).encode())
            (self.folder / TABLE).write(as_csv(rows).encode(errors="backslashreplace"))

    def as_dataset(self) -> xr.Dataset:
        """On `file`, and on `acceleration` too if the study undersamples."""
        rows = self.in_order()
        files = list(dict.fromkeys(row.file for row in rows))
        factors = sorted({row.acceleration for row in rows}, key=lambda factor: factor or 0)
        grid = [self.rows.get((f, a), Row(f, a, "")) for f in files for a in factors]
        columns = dict(zip(Row._fields, zip(*grid, strict=True), strict=True))
        columns["store"] = tuple(str(self.folder / store_name(*row[:2])) for row in grid)
        kinds = dict.fromkeys(("status", "message", "store"), object) | {"reliable": bool}
        dims, shape = ("file", "acceleration"), (len(files), len(factors))
        variables = {
            name: (dims, np.array(values, kinds.get(name, float)).reshape(shape))
            for name, values in columns.items()
            if name not in dims
        }
        coords = {"file": np.array(files, object), "acceleration": np.array(factors, float)}
        summary = xr.Dataset(variables, coords, {"mmvdist_kind": "study"})
        return summary.squeeze("acceleration") if factors == [None] else summary


def as_csv(rows: Iterable[Row]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(Row._fields)
    writer.writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, str):
        return _as_text(value)
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else ""
    return "" if value is None else str(value)


def _as_text(text: str) -> str:
    """`text` after an apostrophe, if a spreadsheet would take it for a formula or a number."""
    with suppress(ValueError):
        float(text)
        return f"'{text}"
    return f"'{text}" if text.startswith(FORMULA) or text.lstrip().startswith(FORMULA) else text
