"""Write a result's image as NIfTI, DICOM, NumPy, BART, MATLAB or fastMRI."""

import argparse

from mmvdist.cli import result_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    result_flags.add_arguments(parser)
    endings = "ends in .nii.gz, .nii, .dcm (a folder), .npy, .cfl, .mat or .h5"
    parser.add_argument("output", metavar="OUT", help=endings)
    others = "another than image or a fit's main map, such as image_std, maps or r2_star"
    parser.add_argument("--variable", metavar="NAME", help=others)


def run(arguments: argparse.Namespace) -> None:
    from mmvdist.io.export import export

    export(
        arguments.result,
        arguments.output,
        variable=arguments.variable,
        grain=arguments.grain,
        overwrite=arguments.overwrite,
    )
