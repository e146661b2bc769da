"""Sample the posterior of a scan's image: its mean, error bars and diagnostics."""

import argparse

from mmvdist.cli import image_flags, run_flags, scan_flags
from mmvdist.notices import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    image_flags.add_source_and_output(parser)
    image_flags.add_arguments(parser, "ias", "gsbl")
    for flag, kind, text in (
        ("--chains", run_flags.count, "how many independent chains (default: 4)"),
        ("--draws", run_flags.count, "draws in each chain (default: 200)"),
        ("--warmup", int, "draws that each chain discards first (default: 50)"),
        ("--thin", run_flags.count, "store one draw in N (default: up to 50 of each chain)"),
        ("--seed", int, "the same seed gives the same draws (default: 0)"),
    ):
        parser.add_argument(flag, type=kind, metavar="N", help=text)
    run_flags.add_arguments(parser)
    scan_flags.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    scan = scan_flags.read_source(arguments)
    names = ["method", "chains", "draws", "warmup", "thin", "seed"]
    names += ["joint", "maps", "shots", "correct", "field_map", "dwell_us"]
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    with run_flags.options(arguments) as options:
        from mmvdist.mri.api import sample

        attrs = sample(scan, **given, **options).attrs
    rhat, ess = attrs["worst_rhat"], attrs["worst_ess"]
    worst = f"R-hat is at most {rhat:.3f} and the effective sample size at least {ess:.0f}"
    log.info("the posterior is in %s: %s", arguments.output, worst)
