"""Draw a result: its image, maps or signals, with their error bars."""

import argparse

from mmvdist.cli import result_flags
from mmvdist.errors import InputError
from mmvdist.notices import log


def _place(text: str) -> tuple[str, int]:
    dim, _, number = text.rpartition("=")
    if not dim or not number.removeprefix("-").isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form slice=3")
    return dim, int(number)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    result_flags.add_arguments(parser)
    parser.add_argument(
        "output", metavar="OUT.png", help="ends in .png, .pdf or .svg, or for a movie in .gif"
    )
    at = "the place to show in a batch or volume, such as slice=3 (default: the middle)"
    parser.add_argument(
        "--at", type=_place, action="append", default=[], metavar="DIM=INDEX", help=at
    )
    alone = "draw this one alone, such as image_complex or maps, with its phase if it has one"
    parser.add_argument("--variable", metavar="NAME", help=alone)
    window = (
        "the values at black and white, such as 0,200; write --window=-50,50 for a negative one"
    )
    parser.add_argument("--window", metavar="LOW,HIGH", help=window)
    series = "show all images along DIM: side by side, or in a .gif one after the other"
    parser.add_argument("--series", metavar="DIM", help=series)
    reference = "compare with this result, or with an image in a .npy, .cfl or .mat file"
    parser.add_argument("--reference", metavar="FILE", help=reference)


def run(arguments: argparse.Namespace) -> None:
    from mmvdist.io.store.location import Location, check_apart
    from mmvdist.plot import draw, movie, saving

    result, output, name = arguments.result, arguments.output, arguments.variable
    check_apart(Location.of(output), result)
    saving.check_free(output, arguments.overwrite, (*saving.FORMATS, saving.MOVIE))
    options = {key: getattr(arguments, key) for key in ("grain", "window", "series")}
    if not output.lower().endswith(saving.MOVIE):
        options["reference"] = arguments.reference
        saving.save(draw(result, name, **options | dict(arguments.at)), output)
    elif arguments.reference is None:
        options["overwrite"] = arguments.overwrite
        movie(result, output, name, **options | dict(arguments.at))
    else:
        raise InputError("a movie has no --reference: drop that, or write a .png")
    log.info("wrote %s", arguments.output)
