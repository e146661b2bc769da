"""A result store's life: claimed or resumed, filled by workers, and sealed last."""

import json
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import reduce
from operator import getitem
from typing import Any

import xarray as xr

from mmvdist.engine.job import Job, ProblemStatus, Written
from mmvdist.engine.storage import checkpoints, integrity
from mmvdist.engine.storage.arrays import StoredArrays
from mmvdist.engine.storage.checkpoints import FAILED
from mmvdist.engine.storage.records import RUN, record_in
from mmvdist.engine.storage.run_spec import describe, differences
from mmvdist.errors import InputError
from mmvdist.io import store
from mmvdist.io.store import STATES, WORK
from mmvdist.io.store.labels import check_storable
from mmvdist.io.store.location import ROOT, Location, PathLike, writing
from mmvdist.problem.batch import Batch

OWNER = "owner-"
NOISE_MODEL, CORRECT = "noise_model", "correct"  # settings that older releases did not record
SEALED = "sealed"  # in a record: the variables that sum the run up, which a longer one writes anew
# In the record of a finished run: which problems wrote each variable, and the driver's variables.
WRITTEN, TABLES = "written", "tables"


class ResultStore:
    """`draft` is where the run writes: `final`, or beside it if that is to be replaced."""

    def __init__(self, path: PathLike, batch: Batch, job: Job, resume: bool, overwrite: bool):
        check_storable({**batch.labels.coords, **batch.labels.spare_coords})
        self.final = self.draft = Location.of(path)
        self.batch, self.job, self.overwrite = batch, job, overwrite
        problem = {"vectors": batch.vectors, "batch": batch.labels.batch, **batch.settings()}
        settings = describe({**problem, "method": job.method, **vars(job.options)})
        self.record: dict[str, Any] = {
            "settings": settings,
            "state_version": job.method.state_version,
        }
        self.owner = f"{OWNER}{uuid.uuid4().hex}"  # the name of the file that marks this run
        self.fresh = self.is_extended = False
        self.finished: dict[str, str] | None = None  # the inputs' hashes, if nothing is left to do
        self.stored: dict[str, Any] = {}  # the record of the run that is resumed
        if resume:
            self._resume()
        else:
            self.start_again()

    @property
    def arrays(self) -> StoredArrays:
        return StoredArrays(self.draft)

    def _resume(self) -> None:
        other = None
        for folder in (store.replacement(self.final), self.final):
            if (stored := self._stored_record(folder)) is None:
                continue
            present = self._present_settings(stored.get("settings"))
            changes = self._changes(stored.get("settings"), present)
            if len(changes) == 1 and self._is_longer(stored, present):
                changes, self.is_extended = [], True
            if not changes:
                if NOISE_MODEL not in present:
                    self.batch = self.batch.with_white_noise()
                if CORRECT not in present:
                    self.batch = self.batch.without_corrections()
                self.record["settings"] = present
                if SEALED in stored:
                    self.record[SEALED] = stored[SEALED]
                self.draft, self.stored, self.finished = folder, stored, stored.get("inputs")
                return
            other = f"other settings or sizes ({'; '.join(changes[:3])})"
        self.start_again(other)

    def _stored_record(self, folder: Location) -> dict[str, Any] | None:
        if (record := record_in(folder)) is not None:
            return record
        if folder.names() == [WORK]:
            folder.remove()  # its run was killed before it could note its settings
        if ROOT in folder.names() and not self.overwrite:
            raise InputError(f"{folder} is not a result, so it cannot be resumed")
        return None

    def _is_longer(self, stored: dict[str, Any], present: dict[str, Any]) -> bool:
        """Whether this run would be the stored one, but for going on further."""
        path = self.job.method._length
        if not path or not isinstance(stored.get("settings"), dict):
            return False
        before, now = (each["method"] for each in (stored["settings"], present))
        if before.get("kind") != now["kind"] or _entry(before, path) >= _entry(now, path):
            return False
        is_alike = stored.get("state_version") == self.record["state_version"]
        if not (is_alike or self.overwrite):
            raise InputError(
                f"{self.final} is from a release whose chains cannot be extended: choose another "
                "output, or start again with --overwrite (overwrite=True)"
            )
        return is_alike

    def _present_settings(self, stored: Any) -> dict[str, Any]:
        """A run from before there were noise models or corrections goes on without them."""
        present = dict(self.record["settings"])
        for name in (NOISE_MODEL, CORRECT):
            is_older = not isinstance(stored, dict) or name not in stored
            if is_older and present.get(name) in ("auto", "white", "none"):
                del present[name]
        return present

    def _changes(self, stored: Any, present: dict[str, Any]) -> list[str]:
        if isinstance(stored, dict):
            return list(differences(stored, present))
        from mmvdist.engine.storage.release_0_1 import settings_digest  # this loads JAX

        if stored == settings_digest(self.batch, self.job):
            return []
        return ["its record does not say which: it is damaged, or from mmvdist 0.1"]

    def start_again(self, other: str | None = None) -> None:
        """Begin from nothing, if that is allowed. `other` says how the store's run differs."""
        if other and not self.overwrite:
            raise self.refusal(other)
        self.draft = store.claim(self.final, self.overwrite)
        self.fresh, self.finished, self.is_extended = True, None, False
        self.record.pop(SEALED, None)

    def replace_whole(self) -> None:
        """Begin this same run from nothing."""
        self.overwrite = True
        self.start_again()

    def refusal(self, other: str) -> InputError:
        return InputError(
            f"{self.final} was started with {other}: resume it as it was started, choose another "
            "output, or start again with --overwrite (overwrite=True)"
        )

    def begun(self) -> list[int]:
        """The problems that have a checkpoint or a status."""
        return sorted(int(name) for name in (self.draft / WORK).names() if name.isdecimal())

    def always_written(self) -> Written:
        """What any problem has written, for those of releases that did not note it.

        A finished store does not tell which of its problems had no data, and so no x.
        """
        names = ["image"] if self.finished else ["image", "x"]
        return dict.fromkeys(name for name in names if (self.draft / name).exists())

    def all_written(self) -> dict[int, Written]:
        """What each problem of a finished store has written."""
        entries = range(self.job.labels.entries)
        if WRITTEN not in self.stored:
            return dict.fromkeys(entries, self.always_written())
        return {entry: integrity.of_problem(self.stored[WRITTEN], entry) for entry in entries}

    def has_its_tables(self) -> bool:
        """Whether the variables that the driver wrote into a finished store are intact."""
        return integrity.is_intact(self.draft, dict.fromkeys(self.stored.get(TABLES, ())), {})

    def reopen(self) -> None:
        """Make all problems go on from their checkpoints, for a run that is extended."""
        with writing(self.final):
            if (self.draft / STATES).exists():
                (self.draft / STATES).replace(self.draft / WORK)
            for entry in self.begun():
                checkpoints.reopen(self.draft / WORK / str(entry))
        self.finished = None

    def open(self, lost: Iterable[int]) -> None:
        """Take the store over, and have the problems that are `lost` start again.

        Workers of a run that has died may still be busy. They stop before their next write.
        """
        work, record = self.draft / WORK, self.stored if self.finished else self.record
        with writing(self.final):
            for folder in {work, self.final / WORK}:
                for name in folder.names():
                    if name.startswith(OWNER) or (folder == work and name.startswith(FAILED)):
                        (folder / name).remove()
            for entry in lost:
                (work / str(entry)).remove()
            (work / self.owner).write(b"")
            store.mark_group(work, {})
            (work / RUN).write(json.dumps(record, indent=2).encode())
            if SEALED in self.record:
                for name in [ROOT, *filter(self.record[SEALED].__contains__, self.arrays.names())]:
                    (self.draft / name).remove()

    def final_record(
        self, inputs: Mapping[str, str], statuses: Mapping[int, ProblemStatus], small: xr.Dataset
    ) -> dict[str, Any]:
        sealed = {SEALED: list(small.data_vars)} if self.job.method._length else {}
        spans = integrity.by_variable({entry: own.written for entry, own in statuses.items()})
        written = {name: spans[name] for name in filter(self.arrays.has, spans)}
        tables = [name for name, table in small.items() if table.dtype.kind in "biufc"]
        return {**self.record, **sealed, "inputs": inputs, WRITTEN: written, TABLES: tables}

    def seal(self, kind: str, small: xr.Dataset, units: Mapping[str, str], whole: bool) -> None:
        """Make the store readable. One with failed problems keeps what it needs to resume."""
        with writing(self.final):
            (self.draft / ROOT).remove()
            self.draft.sweep()
            for name in small.data_vars:
                (self.draft / str(name)).remove()
            named = {str(name).split("/")[0] for name in small if "/" in str(name)}
            for group in {*self.arrays.subgroups(), *named}:
                store.mark_group(self.draft / group, {})
            self.arrays.name_units(units)
            store.seal(self.draft, kind, small)
            if whole:
                self.close()

    def close(self) -> None:
        work = self.draft / WORK
        (work / RUN).remove()
        if self.job.method._length and self.begun():
            # As an array, so that zarr's readers do not look inside it.
            for name in (ROOT, self.owner):
                (work / name).remove()
            store.require_array(work, {}, (), bool)
            work.replace(self.draft / STATES)
        work.remove()
        if self.draft != self.final:
            self.draft.replace(self.final)
            self.draft = self.final

    def abandon(self) -> bool:
        """Remove what this run began, unless it holds work. Returns whether that can be resumed."""
        with suppress(OSError):
            owners = [name for name in (self.draft / WORK).names() if name.startswith(OWNER)]
            if set(owners) - {self.owner} or (self.draft / ROOT).exists():
                return False
            if not self.fresh or self.begun():
                return True
            self.draft.remove()
        return False


def _entry(record: Any, path: tuple[str, ...]) -> Any:
    return reduce(getitem, path, record)
