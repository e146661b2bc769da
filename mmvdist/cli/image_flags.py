"""The arguments of the commands that make images of a scan."""

import argparse


def add_source_and_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SRC", help="a scan, in any format that mmvdist reads")
    parser.add_argument("output", metavar="OUT", help="the zarr store to write")


def add_arguments(parser: argparse.ArgumentParser, *coil_by_coil: str) -> None:
    """Add the flags. `coil_by_coil` are the choices of --method other than auto."""
    add = parser.add_argument
    methods = "auto (the default) uses coil sensitivities where it can; others work coil by coil"
    add("--method", choices=("auto", *coil_by_coil), default="auto", help=methods)
    joint = "learn what the images along DIM (echoes, frames) have in common"
    add("--joint", metavar="DIM", help=joint)
    add(
        "--maps",
        metavar="FILE",
        help="coil sensitivities of your own (.npy, .cfl, .mat or a result)",
    )
    shots = "the shot of each line (.npy, .cfl or .mat), which allows a phase and a pose for each"
    add("--shots", metavar="FILE", help=shots)
    field = "the field's offset in Hz (.npy, .cfl or .mat), to undo a spiral's blur or EPI's warp"
    add("--field-map", metavar="FILE", help=field)
    dwell = "the microseconds between two samples, for --field-map if the scan does not tell"
    add("--dwell-us", type=float, metavar="T", help=dwell)
