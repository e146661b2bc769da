"""`study`: every scan of a folder, as one job."""

import inspect
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import xarray as xr

from mmvdist.engine.run import Membership, check_checkpoint_seconds, pool_of
from mmvdist.errors import InputError, RunError, RunWarning, SiteError
from mmvdist.io.hints import Hints, as_numbers, as_words
from mmvdist.io.opening import open_scan
from mmvdist.io.store.lease import sole_writer
from mmvdist.io.store.location import Location, PathLike
from mmvdist.messages import SolveOptions
from mmvdist.mri.api import reconstruct
from mmvdist.mri.scan_problem import LARGE
from mmvdist.mri.studies.files import Sources, name_in
from mmvdist.mri.studies.scores import WorstSlice, score
from mmvdist.mri.studies.summary import PICTURE, Row, Summary, store_name
from mmvdist.mri.studies.turns import Tally, Turn, in_turns
from mmvdist.mri.studies.undersampling import undersampled
from mmvdist.notices import Notice, collected, warn
from mmvdist.problem.batch import check_keep

if TYPE_CHECKING:
    from distributed import Client

READING = dict(list(inspect.signature(open_scan).parameters.items())[1:])
SOLVING = dict(list(inspect.signature(reconstruct).parameters.items())[1:-1])
BESIDE = ("maps", "shots", "field_map", "trajectory", "sequence")  # options that may name a file
SECONDS_BETWEEN_SAVES = 5.0
WORST_SLICES = 4  # in the picture


def study(
    scans: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    undersample: float | str | Sequence[float] | None = None,
    client: "Client | None" = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_seconds: float = 10.0,
    progress: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Reconstruct many scans as one job, each into a store of its own.

    The scans may differ in format, size and coils, and all their slices share the workers. A scan
    that cannot be read or solved fails alone, with a `RunWarning`.

    Args:
        scans: A folder, a pattern such as "data/*.h5", a .txt file with one path on each line, or
            several of those or of the scans themselves.
        output: The folder or URL for the stores and for summary.csv.
        undersample: Take the scans to be full, keep one line in each of these factors, and score
            the results against the full scans. That also draws summary.png.
        client: As for `mmvdist.solve`.
        resume: Continue the study in `output`, if there is one. It does what is new or failed.
        overwrite: Replace the stores in `output`, each once its new result is whole.
        checkpoint_seconds: As for `mmvdist.solve`.
        progress: Show the files and slices done, and the time left, on standard error.
        **options: Those of `reconstruct` that decide its result, such as `std` and `keep`, and
            those of `mmvdist.open_scan`. They apply to all scans.

    Returns:
        The summary, on `file`, and with `undersample` on `acceleration` too: `status` ("done" or
        "failed"), `reliable`, `nrmse`, `ssim`, `seconds`, `message` and the path of each `store`.
    """
    folder, factors = Location.of(output), _factors(undersample)
    settings = _settings(options, is_scored=undersample is not None)
    check_checkpoint_seconds(checkpoint_seconds)
    beside = [settings[name] for name in BESIDE if isinstance(settings.get(name), str)]
    sources = Sources(scans, apart=[folder, *map(Location.of, beside)])
    with sole_writer(folder):
        recorded = settings | {"undersample": undersample is not None}
        summary = Summary(folder, recorded, resume, overwrite)
        # A list's common folder changes as it grows, and its files must keep their names.
        if sources.is_root_given or not any(
            s.startswith(f"{summary.root}/") for s in sources.scans
        ):
            summary.root = sources.root
        running = {
            "resume": resume,
            "overwrite": overwrite,
            "checkpoint_seconds": checkpoint_seconds,
        }
        cases = [
            Case(scan, name_in(str(summary.root), scan), factor, folder, settings, running)
            for scan in sources.scans
            for factor in factors
        ]
        tally = Tally(len(cases), "files" if len(factors) == 1 else "reconstructions", progress)
        worst = _run_all(cases, client, summary, tally)
        result = summary.as_dataset()
        if worst:
            from mmvdist.mri.studies import picture  # only this needs Matplotlib
            from mmvdist.plot import saving

            saving.save(picture.draw(result, worst), (folder / PICTURE).url)
    return result


def _factors(undersample: object) -> list[float | None]:
    if (factors := as_numbers(undersample, "--undersample", "4,8")) is None:
        return [None]
    if min(factors) < 1:
        raise InputError(f"--undersample is {min(factors):g}: give factors of 1 or more, as in 4,8")
    return [float(text) for text in dict.fromkeys(f"{factor:g}" for factor in sorted(factors))]


def _settings(options: Mapping[str, Any], is_scored: bool) -> dict[str, Any]:
    """The `options` that differ from their defaults. A mistake in them is refused here, once."""
    if unknown := options.keys() - {*READING, *SOLVING}:
        raise TypeError(f"study() got an unexpected keyword argument {min(unknown)!r}")
    settings = {
        name: os.fspath(value) if isinstance(value, os.PathLike) else value
        for name, value in options.items()
        if not (isinstance(value, str | bool | None) and value == (READING | SOLVING)[name].default)
    }
    Hints.of(**{name: settings[name] for name in READING.keys() & settings})
    SolveOptions(settings.get("tolerance"), settings.get("max_rounds"), draws=settings.get("draws"))
    if "keep" in settings:
        keep = settings["keep"] = sorted(set(as_words(settings["keep"]) or ()))
        check_keep(keep, LARGE, has_std=bool(settings.get("std") or settings.get("draws")))
        if is_scored and "image" not in keep:
            raise InputError("--undersample scores the image: add that to --keep")
    return settings


class Ending(NamedTuple):
    row: Row
    notices: Sequence[Notice]
    worst: WorstSlice | None = None


@dataclass(frozen=True)
class Case:
    """One run of a study: a scan, at one factor if it is undersampled."""

    path: str
    name: str
    factor: float | None
    folder: Location
    settings: Mapping[str, Any]
    running: Mapping[str, Any]

    @property
    def title(self) -> str:
        return self.name if self.factor is None else f"{self.name} at {self.factor:g}×"

    def attempt(self, membership: Membership) -> Ending:
        """Any fault is this scan's own, unless it lies in the cluster or the disk."""
        turn = cast(Turn, membership.progress)
        with collected() as notices:
            try:
                row, worst = self._solve(membership)
                message = "; also, ".join(dict.fromkeys(notice.text for notice in notices))
            except (SiteError, CancelledError):
                raise
            except Exception as error:
                is_explained = isinstance(error, InputError | RunError)
                message = str(error) if is_explained else f"it broke down: {error!r}"
                row, worst = Row(self.name, self.factor, "failed"), None
                notices[:] = [Notice(message, RunWarning)]
        message = "; ".join(message.splitlines())
        return Ending(row._replace(seconds=turn.seconds, message=message), notices, worst)

    def _solve(self, membership: Membership) -> tuple[Row, WorstSlice | None]:
        reading, solving = (
            {name: self.settings[name] for name in names if name in self.settings}
            for names in (READING, SOLVING)
        )
        full, store = (
            open_scan(self.path, **reading),
            self.folder / store_name(self.name, self.factor),
        )
        scan = (
            full if self.factor is None else undersampled(full, self.factor, solving.get("joint"))
        )
        how: Any = {**solving, **self.running, "store": store.url, "membership": membership}
        row = Row(self.name, self.factor, "done", bool(reconstruct(scan, **how)["reliable"].all()))
        if self.factor is None:
            return row, None
        scores = membership.pool.call(score, full, store.url)
        place = ", ".join(filter(None, [self.title, scores.worst.place]))
        return row._replace(nrmse=scores.nrmse, ssim=scores.ssim), scores.worst._replace(
            place=place
        )


def _run_all(
    cases: Sequence[Case], client: "Client | None", summary: Summary, tally: Tally
) -> list[WorstSlice]:
    """Fill in the `summary`. Returns the worst slices of those that were scored."""
    pool, worst, saved = pool_of(client), list[WorstSlice](), time.monotonic()
    titles = {(case.name, case.factor): case.title for case in cases}
    summary.save()
    endings: Any = in_turns([case.attempt for case in cases], pool, tally)
    try:
        with closing(endings):
            for row, notices, own_worst in endings:
                summary.add(row)
                verdict = " failed" if row.status == "failed" else ""
                for text, category in notices:
                    tally.display.close()  # or the warning would run on from a bar
                    warn(f"{titles[row[:2]]}{verdict}: {text}", category)
                if own_worst:
                    worst = sorted([*worst, own_worst], key=lambda each: (each.ssim, each.place))
                    del worst[WORST_SLICES:]
                if time.monotonic() - saved > SECONDS_BETWEEN_SAVES:
                    summary.save()
                    saved = time.monotonic()
    finally:
        summary.save()
    return worst
