"""One run of a study: a scan, at one factor if it is undersampled."""

import inspect
from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

from mmvdist.engine.run import Membership
from mmvdist.errors import InputError, RunError, RunWarning, SiteError
from mmvdist.io.opening import open_scan
from mmvdist.io.store.location import Location
from mmvdist.mri.api import reconstruct
from mmvdist.mri.studies.scores import WorstSlice, score
from mmvdist.mri.studies.summary import Row, store_name
from mmvdist.mri.studies.turns import Turn
from mmvdist.mri.studies.undersampling import undersampled
from mmvdist.notices import Notice, collected

# The options of the two calls, without the scan and without those that say where to run.
READING = dict(list(inspect.signature(open_scan).parameters.items())[1:])
SOLVING = dict(list(inspect.signature(reconstruct).parameters.items())[1:-1])


class Ending(NamedTuple):
    row: Row
    notices: Sequence[Notice]
    worst: WorstSlice | None = None


@dataclass(frozen=True)
class Case:
    path: str
    name: str
    factor: float | None
    folder: Location  # the study's
    settings: Mapping[str, Any]  # among `READING` and `SOLVING`
    running: Mapping[str, Any]  # among `RunOptions`

    @property
    def title(self) -> str:
        return self.name if self.factor is None else f"{self.name} at {self.factor:g}×"

    def attempt(self, membership: Membership) -> Ending:
        """Any fault is this scan's own, unless it lies in the cluster or the disk."""
        with collected() as notices:
            try:
                row, worst = self._solve(membership)
            except (SiteError, CancelledError):
                raise
            except Exception as error:
                is_explained = isinstance(error, InputError | RunError)
                cause = str(error) if is_explained else f"it broke down: {error!r}"
                row, worst = Row(self.name, self.factor, "failed"), None
                notices[:] = [Notice(cause, RunWarning)]
        texts = dict.fromkeys("; ".join(notice.text.splitlines()) for notice in notices)
        seconds = cast(Turn, membership.progress).seconds
        return Ending(row._replace(seconds=seconds, message="; also, ".join(texts)), notices, worst)

    def _among(self, names: Mapping[str, object]) -> dict[str, Any]:
        return {name: value for name, value in self.settings.items() if name in names}

    def _solve(self, membership: Membership) -> tuple[Row, WorstSlice | None]:
        scan = full = open_scan(self.path, **self._among(READING))
        if self.factor is not None:
            scan = undersampled(full, self.factor, self.settings.get("joint"))
        store = (self.folder / store_name(self.name, self.factor)).url
        how = {**self._among(SOLVING), **self.running, "store": store, "membership": membership}
        row = Row(self.name, self.factor, "done", bool(reconstruct(scan, **how)["reliable"].all()))
        if self.factor is None:
            return row, None
        nrmse, ssim, worst = membership.pool.call(score, full, store)
        place = ", ".join(filter(None, [self.title, worst.place]))
        return row._replace(nrmse=nrmse, ssim=ssim), worst._replace(place=place)
