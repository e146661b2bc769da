"""A result store's life: claimed or resumed, filled by workers, and sealed last."""

import json
import uuid
from collections.abc import Container, Mapping
from contextlib import suppress
from typing import Any

import xarray as xr
import zarr

from mmvdist.engine.job import Job
from mmvdist.engine.storage import checkpoints
from mmvdist.engine.storage.run_spec import describe, differences
from mmvdist.errors import InputError
from mmvdist.io import store
from mmvdist.io.store import RECORD, WORK
from mmvdist.io.store.labels import NOTE, check_storable
from mmvdist.io.store.location import ROOT, Location, PathLike, writing
from mmvdist.problem.batch import Batch

RUN, OWNER = "run.json", "owner-"
NOISE_MODEL, CORRECT = "noise_model", "correct"  # settings that older releases did not record


class ResultStore:
    """`draft` is where the run writes: `final`, or beside it if that is to be replaced."""

    def __init__(self, path: PathLike, batch: Batch, job: Job, resume: bool, overwrite: bool):
        check_storable({**batch.labels.coords, **batch.labels.spare_coords})
        self.final = self.draft = Location.of(path)
        self.batch, self.job, self.overwrite = batch, job, overwrite
        problem = {"vectors": batch.vectors, "batch": batch.labels.batch, **batch.settings()}
        settings = describe({**problem, "method": job.method, **vars(job.options)})
        self.record = {"settings": settings, "state_version": job.method.state_version}
        self.owner = f"{OWNER}{uuid.uuid4().hex}"  # the name of the file that marks this run
        self.fresh = False
        self.finished: dict[str, str] | None = None  # the inputs' hashes, if nothing is left to do
        if resume:
            self._reopen()
        else:
            self.start_again()

    def _reopen(self) -> None:
        other = None
        for folder in (store.replacement(self.final), self.final):
            if (stored := self._stored_record(folder)) is None:
                continue
            present = self._present_settings(stored.get("settings"))
            if not (changes := self._changes(stored.get("settings"), present)):
                if NOISE_MODEL not in present:
                    self.batch = self.batch.with_white_noise()
                if CORRECT not in present:
                    self.batch = self.batch.without_corrections()
                self.record["settings"] = present
                self.draft, self.finished = folder, stored.get("inputs")
                return
            other = f"other settings or sizes ({'; '.join(changes[:3])})"
        self.start_again(other)

    def _stored_record(self, folder: Location) -> dict[str, Any] | None:
        """The record of the run in `folder`. Only that of a finished run has "inputs"."""
        if (folder / WORK / RUN).exists():
            return _read_json(folder / WORK / RUN)
        if folder.names() == [WORK]:
            folder.remove()  # its run was killed before it could note its settings
        if ROOT not in folder.names():
            return None
        attrs = _read_json(folder / ROOT).get("attributes", {})
        if RECORD in attrs:
            return dict(json.loads(attrs[RECORD]))
        if "mmvdist_fingerprint" in attrs:  # from release 0.1
            settings, _, data = attrs["mmvdist_fingerprint"].partition("-")
            return {"settings": settings, "inputs": {"data": data}}
        if not self.overwrite:
            raise InputError(f"{folder} is not a result, so it cannot be resumed")
        return None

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
        self.fresh, self.finished = True, None

    def refusal(self, other: str) -> InputError:
        return InputError(
            f"{self.final} was started with {other}: resume it as it was started, choose another "
            "output, or start again with --overwrite (overwrite=True)"
        )

    def begun(self) -> list[int]:
        """The problems that have a checkpoint or a status."""
        return sorted(int(name) for name in (self.draft / WORK).names() if name.isdecimal())

    def open(self) -> None:
        """Take the store over. A run that is still at work on it stops at its next checkpoint."""
        work = self.draft / WORK
        with writing(self.final):
            for name in work.names():
                if name.startswith((OWNER, checkpoints.FAILED)):
                    (work / name).remove()
            (work / self.owner).write(b"")
            store.mark_group(work, {})
            (work / RUN).write(json.dumps(self.record, indent=2).encode())

    def variables(self, known: Container) -> dict[str, xr.Variable]:
        """What the workers have written, lazily. The `known` names may be left from a seal."""
        import dask.array

        found = {}
        for name in self._arrays():
            if name not in known:
                array = zarr.open_array((self.draft / name).for_zarr, mode="r")
                dims = array.metadata.dimension_names or ()  # type: ignore[union-attr]
                if NOTE not in array.attrs:  # else it is a coordinate under another name
                    found[name] = xr.Variable(dims, dask.array.from_zarr(array))
        return found

    def _subgroups(self) -> list[str]:
        """Folders of arrays, which outputs named "group/variable" leave without metadata."""

        def is_array(folder: Location) -> bool:
            return (folder / ROOT).exists() and _read_json(folder / ROOT)["node_type"] == "array"

        names = sorted(set(self.draft.names()) - {WORK, ROOT})
        return [n for n in names if (self.draft / n).names() and not is_array(self.draft / n)]

    def _arrays(self) -> list[str]:
        groups = self._subgroups()
        inner = [f"{group}/{name}" for group in groups for name in (self.draft / group).names()]
        names = [*(name for name in self.draft.names() if name not in (*groups, WORK)), *inner]
        return sorted(name for name in names if (self.draft / name / ROOT).exists())

    def seal(self, kind: str, small: xr.Dataset, units: Mapping[str, str], whole: bool) -> None:
        """Make the store readable. One with failed problems keeps what it needs to resume.

        `units` are for the variables that the workers have written, by name.
        """
        with writing(self.final):
            (self.draft / ROOT).remove()
            self.draft.sweep()
            for name in small.data_vars:
                (self.draft / str(name)).remove()
            named = {str(name).split("/")[0] for name in small if "/" in str(name)}
            for group in {*self._subgroups(), *named}:
                store.mark_group(self.draft / group, {})
            for name in units:
                if (self.draft / name / ROOT).exists():
                    array = zarr.open_array((self.draft / name).for_writing, mode="r+")
                    array.attrs["units"] = units[name]
            store.seal(self.draft, kind, small)
            if whole:
                self.close()

    def close(self) -> None:
        (self.draft / WORK / RUN).remove()
        (self.draft / WORK).remove()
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


def _read_json(file: Location) -> dict:
    try:
        return dict(json.loads(file.read()))
    except (ValueError, TypeError):
        return {"node_type": None}
