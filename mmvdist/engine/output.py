"""A result store's life: claimed or resumed, filled by workers, and sealed last."""

import json
from contextlib import suppress

import xarray as xr
import zarr

from mmvdist.errors import InputError
from mmvdist.io import store
from mmvdist.io.store import ROOT, WORK, Location, PathLike

RUN = "run.json"


class ResultStore:
    """`draft` is where the run writes: `final`, or beside it if that is to be replaced."""

    def __init__(self, path: PathLike, settings: str, resume: bool, overwrite: bool):
        self.final = self.draft = Location.of(path)
        self.settings = settings
        self.finished: str | None = None  # the data's digest, if there is nothing left to do
        self.fresh = not (resume and self._reopen())
        if self.fresh:
            self.draft = store.claim(self.final, overwrite)

    def _reopen(self) -> bool:
        for folder in (store.replacement(self.final), self.final):
            if (folder / WORK / RUN).exists():
                self.draft = folder
                self._check(json.loads((folder / WORK / RUN).read())["settings"])
                return True
            if WORK in folder.names() and not (folder / ROOT).exists() and len(folder.names()) == 1:
                folder.remove()  # killed before it could note its settings
            elif (folder / ROOT).exists():
                attrs = store.open_store(folder.url).attrs
                if "mmvdist_fingerprint" not in attrs:
                    raise InputError(f"{folder} is not a result, so it cannot be resumed")
                settings, _, self.finished = attrs["mmvdist_fingerprint"].partition("-")
                self.draft = folder
                self._check(settings)
                return True
        return False

    def _check(self, settings: str) -> None:
        if settings != self.settings:
            raise self.refusal("settings or sizes")

    def refusal(self, what: str) -> InputError:
        return InputError(
            f"{self.final} was started with other {what}: resume it as it was started, choose "
            "another output, or start again with --overwrite (overwrite=True) in place of --resume"
        )

    def open(self) -> None:
        with store.writing(self.final):
            if self.fresh:
                (self.draft / WORK / RUN).write(json.dumps({"settings": self.settings}).encode())
                store.mark_group(self.draft / WORK, {})

    def variables(self) -> dict[str, xr.Variable]:
        """What the workers have written, lazily."""
        import dask.array

        found = {}
        for name in self._arrays():
            array = zarr.open_array((self.draft / name).for_zarr, mode="r")
            dims = array.metadata.dimension_names or ()  # type: ignore[union-attr]
            found[name] = xr.Variable(dims, dask.array.from_zarr(array))
        return found

    def _subgroups(self) -> list[str]:
        """Folders of arrays, which outputs named "group/variable" leave without metadata."""

        def is_array(folder: Location) -> bool:
            return (folder / ROOT).exists() and b'"array"' in (folder / ROOT).read()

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
            for group in {
                *self._subgroups(),
                *(str(n).split("/")[0] for n in small if "/" in str(n)),
            }:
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

    def discard(self) -> None:
        """Remove what this run began, if it was not there before."""
        if self.fresh:
            with suppress(OSError):
                self.draft.remove()
