"""Reconstruct the image of a scan."""

import argparse
import os
from typing import Any

from mmvdist.cli import image_flags, run_flags, scan_flags
from mmvdist.notices import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    image_flags.add_source_and_output(parser)
    add_options(parser)


def add_options(parser: argparse.ArgumentParser) -> None:
    """All flags. A study has them too."""
    image_flags.add_arguments(parser, "ias", "gsbl", "l21", "variational")
    add = parser.add_argument
    add("--std", action="store_true", help="add image_std, an error bar for each pixel")
    draws = (
        "as --std, with N draws for the intervals of regions and fits (default: 16, or 8 jointly)"
    )
    add("--draws", type=run_flags.count, metavar="N", help=draws)
    add("--max-rounds", type=run_flags.count, metavar="N", help="stop after N rounds in any case")
    keep = "store only these of the large variables, such as image,image_std (default: all)"
    add("--keep", metavar="NAMES", help=keep)
    run_flags.add_arguments(parser)
    scan_flags.add_arguments(parser)


def settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `mri.reconstruct` that decide its result."""
    # No matrix here is large, and BLAS threads take a core from ours as soon as they are started.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    names = ("method", "std", "draws", "joint", "maps", "shots", "field_map", "dwell_us")
    return {name: getattr(arguments, name) for name in (*names, "correct", "max_rounds", "keep")}


def run(arguments: argparse.Namespace) -> None:
    how, scan = settings(arguments), scan_flags.read_source(arguments)
    with run_flags.options(arguments) as options:
        from mmvdist.mri.api import reconstruct

        reconstruct(scan, **how, **options)
    log.info("the result is in %s", arguments.output)
