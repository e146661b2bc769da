"""The flags that say how to read a scan, for every command that takes one."""

import argparse
import inspect
from typing import TYPE_CHECKING, Any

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
    units = "k-space ends at 0.5 (cycles per pixel), at pi (radians) or half the matrix; or 1/m"
    add("--trajectory-units", choices=UNITS, help=units)
    add("--matrix", metavar="SIZES", help="the size of a non-Cartesian image: 256, or 192,256")
    add("--fov-mm", metavar="SIZES", help="its field of view, for a trajectory in 1/m")
    shifts = "of simultaneous slices, as shares of the field of view: 0,1/3,2/3"
    add("--slice-shifts", metavar="SHARES", help=shifts)
    add("--sequence", metavar="FILE.seq", help="the Pulseq sequence of a raw scan")
    centre = "where the centre of k-space is: as the file states, or at the samples' echo"
    add("--centre", choices=CENTRES, help=centre)
    correct = "none takes the scan as it is; auto corrects ghosts, delays, phases and motion"
    parser.add_argument("--correct", choices=CORRECTIONS, default="auto", help=correct)


def reading(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options of `open_scan`, each of which has a flag of the same name."""
    from mmvdist.io.opening import open_scan

    _, *options = inspect.signature(open_scan).parameters
    return {name: getattr(arguments, name) for name in options}


def read_source(arguments: argparse.Namespace) -> "xr.Dataset":
    """The scan at `arguments.source`, read as the flags say."""
    from mmvdist.io.opening import open_scan

    return open_scan(arguments.source, **reading(arguments))
