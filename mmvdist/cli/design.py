"""Choose the phase-encode lines to measure, by training on a fully sampled scan."""

import argparse
from typing import Any

from mmvdist.cli import run_flags, scan_flags
from mmvdist.notices import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SRC", help="a fully sampled Cartesian scan")
    add("output", metavar="OUT.zarr", help="the store to write: a path or a URL")
    number: dict[str, Any] = {"type": run_flags.count, "metavar": "N"}
    add("--lines", required=True, help="how many lines in all", **number)
    add("--start", default=32, help="how many central lines to begin with (default: 32)", **number)
    add("--images", default=4, help="the most slices or frames to train on (default: 4)", **number)
    run_flags.add_arguments(parser)
    scan_flags.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    scan = scan_flags.read_source(arguments)
    with run_flags.options(arguments) as options:
        from mmvdist.mri.line_design.lines import design

        options["progress"] = False  # the design reports each of its choices itself
        found = design(
            scan, lines=arguments.lines, start=arguments.start, images=arguments.images, **options
        )
    axis = found.attrs["phase_encode"]
    total = found.sizes[axis]
    chosen = f"{arguments.lines} of {total} lines along {axis}"
    log.info("the design is in %s: %s", arguments.output, chosen)
