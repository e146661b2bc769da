"""Fit T2, or fat and water, to the echoes of a result."""

import argparse

from mmvdist.cli import run_flags
from mmvdist.notices import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        metavar="RESULT",
        help="the store of several echoes; with --std it gives error bars",
    )
    add("output", metavar="OUT", help="the zarr store to write")
    models = "t2 (the default) and t2-star fit one decay; fat-water adds fat, R2* and the field"
    add("--model", choices=("t2", "t2-star", "fat-water"), default="t2", help=models)
    times = "such as 10,20,30, if the scan does not tell"
    add("--echo-times-ms", metavar="TIMES", help=times)
    strength = "in tesla, for fat-water if the scan does not tell"
    add("--field-strength-t", type=float, metavar="T", help=strength)
    sign = "-1 if a sample turns as exp(-2 pi i f t), or else 1; by default the fat tells which"
    add("--field-sign", type=int, choices=(-1, 1), help=sign)
    run_flags.add_places(parser.add_argument_group("running"))


def run(arguments: argparse.Namespace) -> None:
    with run_flags.cluster(arguments) as client:
        from mmvdist.mri.fitting.api import fit

        fit(
            arguments.source,
            arguments.model,
            echo_times_ms=arguments.echo_times_ms,
            field_strength_t=arguments.field_strength_t,
            field_sign=arguments.field_sign,
            client=client,
            store=arguments.output,
            overwrite=arguments.overwrite,
        )
    log.info("the maps are in %s", arguments.output)
