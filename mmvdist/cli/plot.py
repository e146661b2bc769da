"""Draw a result: its image or signals, error bars and theta."""

import argparse

from mmvdist.cli import result_flags
from mmvdist.notices import log


def _place(text: str) -> tuple[str, int]:
    dim, _, number = text.rpartition("=")
    if not dim or not number.removeprefix("-").isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form slice=3")
    return dim, int(number)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    result_flags.add_arguments(parser)
    parser.add_argument("output", metavar="OUT.png", help="ends in .png, .pdf or .svg")
    at = "the place to show in a batch or volume, such as slice=3 (default: the middle)"
    parser.add_argument(
        "--at", type=_place, action="append", default=[], metavar="DIM=INDEX", help=at
    )
    alone = "draw this one alone, such as image_complex or maps, with its phase if it has one"
    parser.add_argument("--variable", metavar="NAME", help=alone)


def run(arguments: argparse.Namespace) -> None:
    from mmvdist.io.store.location import Location, check_apart
    from mmvdist.plot import draw, saving

    check_apart(Location.of(arguments.output), arguments.result)
    saving.check_free(arguments.output, arguments.overwrite)
    figure = draw(
        arguments.result, arguments.variable, **{"grain": arguments.grain} | dict(arguments.at)
    )
    saving.save(figure, arguments.output)
    log.info("wrote %s", arguments.output)
