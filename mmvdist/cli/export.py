"""Write a result's image as NIfTI, DICOM, NumPy, BART, MATLAB or fastMRI."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.zarr", help="a store that mmvdist wrote")
    endings = "ends in .nii.gz, .nii, .dcm (a folder), .npy, .cfl, .mat or .h5"
    parser.add_argument("output", metavar="OUT", help=endings)
    others = "another than image, such as image_std, image_complex or maps"
    parser.add_argument("--variable", metavar="NAME", help=others)
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")


def run(arguments: argparse.Namespace) -> None:
    from mmvdist.io.export import export

    export(
        arguments.result,
        arguments.output,
        variable=arguments.variable,
        overwrite=arguments.overwrite,
    )
