"""Reconstruct simulated echoes apart and jointly, and mend a head that moved; draw it all."""

import argparse
import warnings
from pathlib import Path
from typing import Any

from mmvdist.cli import run_flags
from mmvdist.errors import InputError
from mmvdist.notices import log

ECHOES, COILS, ACCELERATION = 6, 4, 12
MOVED_SIZES, SHOTS = (48, 128), 8
FILES = ("scan.zarr", "separate.zarr", "joint.zarr", "moved.zarr", "mended.zarr", "demo.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", nargs="?", default="demo", metavar="DIR", help="where to write (default: demo)")
    add(
        "--size", type=run_flags.count, default=192, metavar="N", help="of the image (default: 192)"
    )
    add("--overwrite", action="store_true", help="replace an earlier demo's files")


def run(arguments: argparse.Namespace) -> None:
    paths = [str(Path(arguments.folder, name)) for name in FILES]
    for path in paths:
        if Path(path).exists() and not arguments.overwrite:
            raise InputError(f"{path} exists: choose another folder, or add --overwrite")
    run_flags.keep_compilations()
    from mmvdist import mri, open_scan
    from mmvdist.engine.dask.clients import local_client
    from mmvdist.mri.data.conversion import convert
    from mmvdist.plot import comparison, panels, saving

    scan_path, *stores, moved_path, mended_path, picture = paths
    example = mri.example_scan(arguments.size, COILS, ACCELERATION, echoes=ECHOES)
    convert(example[["kspace"]], scan_path, source="simulation", overwrite=arguments.overwrite)
    log.info("simulated %d echoes and kept 1 in %d samples: %s", ECHOES, ACCELERATION, scan_path)
    ways: dict[str, Any] = {
        "each echo on its own": {},
        "all echoes jointly": {"joint": "echo", "std": True},
    }
    results = []
    with local_client(2) as client:
        for (words, way), store in zip(ways.items(), stores, strict=True):
            log.info("reconstructing %s: %s", words, store)
            options: Any = {"client": client, "store": store, "overwrite": arguments.overwrite}
            results.append(mri.reconstruct(open_scan(scan_path), progress=True, **way, **options))
    size = min(max(arguments.size, MOVED_SIZES[0]), MOVED_SIZES[1])
    moving = mri.example_scan(size, 8, 2, shots=SHOTS)
    convert(
        moving.drop_vars("truth"), moved_path, source="simulation", overwrite=arguments.overwrite
    )
    log.info("simulated a head that moves between %d shots: %s", SHOTS, moved_path)
    with warnings.catch_warnings(action="ignore"):  # the picture shows what they would say
        spoiled = mri.reconstruct(open_scan(moved_path), correct="none")
    log.info("mending it: %s", mended_path)
    mended = mri.reconstruct(
        open_scan(moved_path), store=mended_path, overwrite=arguments.overwrite
    )
    figure, axes = panels.grid(9, 3)
    comparison.draw_series(axes[:6], example["truth"].values, *results)
    comparison.draw_mending(axes[6:], moving["truth"].values, spoiled, mended)
    saving.save(figure, picture)
    log.info("wrote %s", picture)
