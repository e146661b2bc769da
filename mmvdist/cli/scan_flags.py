"""The flags that say how to read a scan, for every command that takes one."""

import argparse
import inspect
from typing import TYPE_CHECKING

from mmvdist.io.hints import CENTRES, CORRECTIONS, DOMAINS, UNITS

if TYPE_CHECKING:
    import xarray as xr


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags. The command adds the positional argument `source` itself."""
    flags = parser.add_argument_group("reading the scan (only if the file leaves it open)")
    add = flags.add_argument
    add("--variable", metavar="NAME", help="the array that holds the data")
    dims = "its axes in order, such as ky,kx,coil or slice,coil,ky,kx or sample,shot,coil"
    add("--dims", metavar="NAMES", help=dims)
    add("--domain", choices=DOMAINS, help="whether it holds k-space or coil images")
    add("--trajectory", metavar="NAME|FILE", help="the positions of non-Cartesian samples")
    units = "k-space ends at 0.5 (cycles per pixel), at pi (radians) or at half the matrix"
    add("--trajectory-units", choices=UNITS, help=units)
    add("--matrix", metavar="SIZES", help="the size of a non-Cartesian image: 256, or 192,256")
    add("--sequence", metavar="FILE.seq", help="the Pulseq sequence of a raw scan")
    centre = "where the centre of k-space is: as the file states, or at the samples' echo"
    add("--centre", choices=CENTRES, help=centre)
    correct = "none takes the scan as it is; auto corrects delays, phases, motion and averages"
    parser.add_argument("--correct", choices=CORRECTIONS, default="auto", help=correct)


def read_source(arguments: argparse.Namespace) -> "xr.Dataset":
    """The scan at `arguments.source`, read as the flags say."""
    from mmvdist.io.opening import open_scan

    _, *options = inspect.signature(open_scan).parameters  # each has a flag of the same name
    return open_scan(arguments.source, **{name: getattr(arguments, name) for name in options})
