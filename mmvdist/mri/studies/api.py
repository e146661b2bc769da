"""`study`: every scan of a folder, as one job."""

import os
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

import xarray as xr

from mmvdist.engine.run import check_checkpoint_seconds, pool_of
from mmvdist.errors import InputError
from mmvdist.io.hints import Hints, as_numbers, as_words
from mmvdist.io.store.lease import sole_writer
from mmvdist.io.store.location import Location, PathLike
from mmvdist.messages import SolveOptions
from mmvdist.mri.scan_problem import LARGE
from mmvdist.mri.studies.case import READING, SOLVING, Case
from mmvdist.mri.studies.files import Sources, name_in
from mmvdist.mri.studies.scores import WorstSlice
from mmvdist.mri.studies.summary import PICTURE, Summary
from mmvdist.mri.studies.turns import Tally, in_turns
from mmvdist.notices import warn
from mmvdist.problem.batch import check_keep

if TYPE_CHECKING:
    from distributed import Client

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
    sources = Sources(scans, apart=[folder, *_files_beside(settings)])
    for scan in sources.scans:
        if folder.lies_in(Location(scan)):
            raise InputError(f"{folder} would alter the scan {scan}: choose another output")
    running = {"resume": resume, "overwrite": overwrite, "checkpoint_seconds": checkpoint_seconds}
    with sole_writer(folder):
        recorded = settings | {"undersample": undersample is not None}
        summary = Summary(folder, recorded, resume, overwrite)
        summary.root = root = sources.root_after(summary.root)
        cases = [
            Case(scan, name_in(root, scan), factor, folder, settings, running)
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
        else:
            (folder / PICTURE).remove()  # it would be that of replaced results
    return result


def _files_beside(settings: Mapping[str, Any]) -> list[Location]:
    """The files that options may name, with or without BART's ending."""
    names = [settings[option] for option in BESIDE if isinstance(settings.get(option), str)]
    return [Location.of(each) for name in names for each in (name, f"{name}.cfl")]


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
