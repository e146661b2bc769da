"""A result store's life: claimed or resumed, filled by workers, and sealed last."""

import json
import uuid
from collections.abc import Container
from contextlib import suppress

import xarray as xr
import zarr

from mmvdist import __version__
from mmvdist.errors import InputError
from mmvdist.io import store
from mmvdist.io.store import ROOT, WORK, Location, PathLike

RUN, OWNER = "run.json", "owner-"


class ResultStore:
    """`draft` is where the run writes: `final`, or beside it if that is to be replaced."""

    def __init__(self, path: PathLike, settings: str, resume: bool, overwrite: bool):
        self.final = self.draft = Location.of(path)
        self.settings, self.overwrite = settings, overwrite
        self.owner = f"{OWNER}{uuid.uuid4().hex}"  # the name of the file that marks this run
        self.fresh = False
        self.finished: str | None = None  # the data's digest, if there is nothing left to do
        if resume:
            self._reopen()
        else:
            self.start_again()

    def _reopen(self) -> None:
        other = None
        for folder in (store.replacement(self.final), self.final):
            names, finished = folder.names(), None
            if (folder / WORK / RUN).exists():
                run = _read_json(folder / WORK / RUN)
            elif ROOT in names:
                attrs = _read_json(folder / ROOT).get("attributes", {})
                if "mmvdist_fingerprint" not in attrs:
                    if self.overwrite:
                        continue
                    raise InputError(f"{folder} is not a result, so it cannot be resumed")
                settings, _, finished = attrs["mmvdist_fingerprint"].partition("-")
                run = {"settings": settings, "version": __version__}
            else:
                if names == [WORK]:
                    folder.remove()  # killed before it could note its settings
                continue
            if run == self._run:
                self.draft, self.finished = folder, finished
                return
            same = run.get("version") in (None, __version__)
            other = "other settings or sizes" if same else f"mmvdist {run['version']}"
        self.start_again(other)

    @property
    def _run(self) -> dict[str, str]:
        return {"settings": self.settings, "version": __version__}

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
        """The problems that have a checkpoint or a report."""
        return sorted(int(name) for name in (self.draft / WORK).names() if name.isdecimal())

    def open(self) -> None:
        """Take the store over. A run that is still at work on it stops at its next checkpoint."""
        work = self.draft / WORK
        with store.writing(self.final):
            for name in work.names():
                if name.startswith(OWNER):
                    (work / name).remove()
            (work / self.owner).write(b"")
            if self.fresh:
                store.mark_group(work, {})
                (work / RUN).write(json.dumps(self._run).encode())

    def variables(self, known: Container) -> dict[str, xr.Variable]:
        """What the workers have written, lazily. An earlier seal may have left the `known`."""
        import dask.array

        found = {}
        for name in self._arrays():
            if name not in known:
                array = zarr.open_array((self.draft / name).for_zarr, mode="r")
                dims = array.metadata.dimension_names or ()  # type: ignore[union-attr]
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

    def seal(self, kind: str, small: xr.Dataset, whole: bool) -> None:
        """Make the store readable. One with failed problems keeps what it needs to resume."""
        with store.writing(self.final):
            (self.draft / ROOT).remove()
            self.draft.sweep()
            for name in small.variables:
                (self.draft / str(name)).remove()
            named = {str(name).split("/")[0] for name in small if "/" in str(name)}
            for group in {*self._subgroups(), *named}:
                store.mark_group(self.draft / group, {})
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
