"""Copy a scan of any format that mmvdist reads into a zarr store."""

import argparse

from mmvdist.cli import scan_flags
from mmvdist.notices import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    formats = "an ISMRMRD, fastMRI, Siemens, BART, MATLAB, NumPy or zarr scan"
    parser.add_argument("source", metavar="SRC", help=formats)
    parser.add_argument("output", metavar="OUT.zarr", help="the store to write: a path or a URL")
    parser.add_argument("--overwrite", action="store_true", help="replace OUT.zarr if it exists")
    scan_flags.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from mmvdist.io.layout import describe
    from mmvdist.mri.data.conversion import convert

    scan = scan_flags.read_source(arguments)
    convert(scan, arguments.output, source=arguments.source, overwrite=arguments.overwrite)
    sizes = describe(scan["kspace"].sizes)
    log.info("wrote %s: %s", arguments.output, sizes)
