"""The arguments of the commands that show a result."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.zarr", help="a store that mmvdist wrote")
    grain = "add this share of one draw to the image, from 0 to 1; it needs a run with --std"
    parser.add_argument("--grain", type=float, default=0.0, metavar="SHARE", help=grain)
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")
