"""What the user says about a scan, where its file leaves something open."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

from mmvdist.errors import InputError

DOMAINS = ("kspace", "image")
CENTRES = ("header", "samples")
CORRECTIONS = ("auto", "none")
UNITS = ("cycles", "radians", "pixels", "1/m")
LEAST_FOV = 1.0  # in mm. A field of view that is narrower is one in metres


@dataclass(frozen=True)
class Hints:
    """The options of `open_scan`. None leaves the choice to the reader."""

    variable: str | None = None
    dims: tuple[str, ...] | None = None
    domain: str | None = None
    trajectory: str | None = None
    units: str | None = None
    matrix: tuple[int, ...] | None = None
    maps: bool = False  # whether the file holds coil sensitivities rather than a scan
    sequence: str | None = None
    centre: str | None = None
    correct: str | None = None
    slice_shifts: tuple[float, ...] | None = None
    fov_mm: tuple[float, ...] | None = None

    @classmethod
    def of(cls, **options: Any) -> "Hints":
        """From any of the options of `open_scan`, in the forms that it takes."""
        readers: dict[str, Callable[[Any], Any]] = {
            "dims": as_words,
            "trajectory": os.fspath,
            "matrix": as_matrix,
            "sequence": os.fspath,
            "fov_mm": partial(as_numbers, flag="--fov-mm", example="240, or 180,240"),
            "slice_shifts": partial(as_numbers, flag="--slice-shifts", example="0,1/3,2/3"),
        }
        given = {name: value for name, value in options.items() if value is not None}
        given |= {name: read(given[name]) for name, read in readers.items() if name in given}
        return cls(units=given.pop("trajectory_units", None), **given)

    def __post_init__(self) -> None:
        if self.domain not in (None, *DOMAINS):
            raise InputError(f"--domain is {self.domain!r}: choose {' or '.join(DOMAINS)}")
        if self.centre not in (None, *CENTRES):
            raise InputError(f"--centre is {self.centre!r}: choose {' or '.join(CENTRES)}")
        if self.correct not in (None, *CORRECTIONS):
            raise InputError(f"--correct is {self.correct!r}: choose {' or '.join(CORRECTIONS)}")
        if self.sequence is not None and self.trajectory is not None:
            raise InputError("--sequence gives the trajectory: drop it, or --trajectory")
        if self.units not in (None, *UNITS):
            choices = ", ".join(UNITS)
            raise InputError(f"--trajectory-units is {self.units!r}: choose from {choices}")
        if self.fov_mm and min(self.fov_mm) < LEAST_FOV:
            raise InputError(f"--fov-mm is {min(self.fov_mm):g}: give millimetres, such as 240")

    @property
    def describe_trajectory(self) -> bool:
        return bool(self.trajectory or self.units or self.matrix or self.fov_mm)


def as_words(value: object) -> tuple[str, ...] | None:
    """The items of a sequence, or of a text such as "ky,kx,coil". None stays None."""
    if isinstance(value, Sequence) and not isinstance(value, str):
        return tuple(map(str, value))
    return None if value is None else tuple(str(value).replace(",", " ").split())


def as_matrix(matrix: int | str | Sequence[int] | None) -> tuple[int, ...] | None:
    """The sizes of an image, from 256, "192,256" or (192, 256). None stays None."""
    if (sizes := as_words(matrix)) is None:
        return None
    if not sizes or not all(size.isdecimal() and 1 < float(size) < 1e9 for size in sizes):
        raise InputError(f"--matrix is {matrix!r}: give sizes such as 256, or 192,256")
    return tuple(map(int, sizes))


def as_numbers(value: object, flag: str, example: str) -> tuple[float, ...] | None:
    """The numbers in a text such as "0,1/3,0.5", or in a sequence. None stays None."""
    if (words := as_words(value.tolist() if hasattr(value, "tolist") else value)) is None:
        return None
    try:
        numbers = tuple(float(Fraction(word) if "/" in word else word) for word in words)
    except (ValueError, ArithmeticError):
        numbers = ()
    if not numbers or not all(abs(number) < 1e9 for number in numbers):
        raise InputError(f"{flag} is {value!r}: give numbers such as {example}")
    return numbers
