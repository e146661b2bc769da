"""Reconstruct simulated echoes apart and jointly on a local Dask cluster, and draw both."""

import argparse
from pathlib import Path
from typing import Any

from mmvdist.cli import run_flags
from mmvdist.errors import InputError
from mmvdist.notices import log

ECHOES, COILS, ACCELERATION = 6, 4, 12
FILES = ("scan.zarr", "separate.zarr", "joint.zarr", "demo.png")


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
    from mmvdist.plot import comparison, saving

    scan_path, *stores, picture = paths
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
    saving.save(comparison.draw(example["truth"].values, *results), picture)
    log.info("wrote %s", picture)
