"""What the user says about a scan, where its file leaves something open."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from mmvdist.errors import InputError

DOMAINS = ("kspace", "image")
UNITS = ("cycles", "radians", "pixels")


@dataclass(frozen=True)
class Hints:
    """The options of `open_scan`, checked. None leaves the choice to the reader."""

    variable: str | None = None
    dims: tuple[str, ...] | None = None
    domain: str | None = None
    trajectory: str | None = None
    units: str | None = None
    matrix: tuple[int, ...] | None = None
    maps: bool = False  # the file holds coil sensitivities, and no scan

    @classmethod
    def of(
        cls,
        variable: str | None = None,
        dims: str | Sequence[str] | None = None,
        domain: str | None = None,
        trajectory: str | os.PathLike[str] | None = None,
        units: str | None = None,
        matrix: int | str | Sequence[int] | None = None,
    ) -> "Hints":
        if domain not in (None, *DOMAINS):
            raise InputError(f"--domain is {domain!r}: choose {' or '.join(DOMAINS)}")
        if units not in (None, *UNITS):
            raise InputError(f"--trajectory-units is {units!r}: choose from {', '.join(UNITS)}")
        sizes = None if matrix is None else _words(matrix)
        if sizes is not None and not (
            sizes and all(n.isdecimal() and 1 < float(n) < 1e9 for n in sizes)
        ):
            raise InputError(f"--matrix is {matrix!r}: give sizes such as 256, or 192,256")
        return cls(
            variable,
            None if dims is None else _words(dims),
            domain,
            None if trajectory is None else os.fspath(trajectory),
            units,
            None if sizes is None else tuple(map(int, sizes)),
        )


def _words(value: object) -> tuple[str, ...]:
    if isinstance(value, Sequence) and not isinstance(value, str):
        return tuple(map(str, value))
    return tuple(str(value).replace(",", " ").split())
