"""Saving figures to files."""

from pathlib import Path

from matplotlib.figure import Figure

from mmvdist.errors import InputError
from mmvdist.io.store.location import Location, PathLike, writing

FORMATS = (".png", ".pdf", ".svg")


def check_free(path: PathLike, overwrite: bool) -> None:
    """Refuse a `path` of an unknown format, or one that exists and may not be replaced."""
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"{path} must end in one of {', '.join(FORMATS)}")
    if Location.of(path).exists() and not overwrite:
        raise InputError(f"{path} exists: choose another output, or replace it with --overwrite")


def save(figure: Figure, path: PathLike) -> None:
    """Write the file whole or not at all."""
    file = Location.of(path)
    with writing(file), file.stream() as stream:
        figure.savefig(stream, format=Path(path).suffix.lower()[1:])
