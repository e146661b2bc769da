"""Reconstruct every scan of a folder, as one job."""

import argparse

from mmvdist.cli import reconstruct, run_flags, scan_flags
from mmvdist.errors import RunError
from mmvdist.notices import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    scans = "a folder, a pattern such as 'data/*.h5', a .txt list of scans, or the scans themselves"
    add("scans", metavar="FOLDER", nargs="+", help=scans)
    add("output", metavar="OUT", help="the folder for the stores and for summary.csv")
    factors = "keep one line in each of these factors, such as 4,8, and score against the full scan"
    add("--undersample", metavar="FACTORS", help=factors)
    reconstruct.add_options(parser)


def run(arguments: argparse.Namespace) -> None:
    how = reconstruct.settings(arguments) | {"undersample": arguments.undersample}
    with run_flags.options(arguments) as options:
        from mmvdist.mri.studies.api import study
        from mmvdist.mri.studies.summary import TABLE

        how |= scan_flags.reading(arguments) | dict(options)
        summary = study(arguments.scans, how.pop("store"), **how)
    if arguments.undersample:
        for factor, own in summary[["nrmse", "ssim"]].groupby("acceleration"):
            if own["nrmse"].notnull().any():
                means = (float(own[name].mean()) for name in ("nrmse", "ssim"))
                log.info("at %g×, the mean NRMSE is %.4f and the mean SSIM %.4f", factor, *means)
    table = f"{arguments.output.rstrip('/')}/{TABLE}"
    if failed := int((summary["status"] == "failed").sum()):
        raise RunError(
            f"{failed} of {summary['status'].size} failed, and the others are done: {table} says "
            "why, and --resume tries them again"
        )
    log.info("the summary is in %s", table)
