"""Reconstruct the image of a scan."""

import argparse
import os

from mmvdist.cli import image_flags, run_flags, scan_flags
from mmvdist.notices import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    image_flags.add_arguments(parser, "ias", "gsbl", "l21", "variational")
    add = parser.add_argument
    add("--std", action="store_true", help="add image_std, an error bar for each pixel")
    draws = (
        "as --std, with N draws for the intervals of regions and fits (default: 16, or 8 jointly)"
    )
    add("--draws", type=run_flags.count, metavar="N", help=draws)
    add("--max-rounds", type=run_flags.count, metavar="N", help="stop after N rounds in any case")
    run_flags.add_arguments(parser)
    scan_flags.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    # No matrix here is large, and BLAS threads take a core from ours as soon as they are started.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    scan = scan_flags.read_source(arguments)
    with run_flags.options(arguments) as options:
        from mmvdist.mri.api import reconstruct

        reconstruct(
            scan,
            method=arguments.method,
            std=arguments.std,
            draws=arguments.draws,
            joint=arguments.joint,
            maps=arguments.maps,
            shots=arguments.shots,
            field_map=arguments.field_map,
            dwell_us=arguments.dwell_us,
            correct=arguments.correct,
            max_rounds=arguments.max_rounds,
            **options,
        )
    log.info("the result is in %s", arguments.output)
