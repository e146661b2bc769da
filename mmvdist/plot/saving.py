"""Saving figures to files."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from mmvdist.errors import InputError
from mmvdist.io.store.location import Location, PathLike, writing

FORMATS = (".png", ".pdf", ".svg")
MOVIE = ".gif"
MOVIE_SECONDS, FRAME_SECONDS = (
    2.5,
    (0.04, 0.4),
)  # a movie lasts so long, within these limits on a frame


def check_free(path: PathLike, overwrite: bool, formats: Sequence[str] = FORMATS) -> None:
    """Refuse a `path` of an unknown format, or one that exists and may not be replaced."""
    if Path(path).suffix.lower() not in formats:
        raise InputError(f"{path} must end in one of {', '.join(formats)}")
    if Location.of(path).exists() and not overwrite:
        raise InputError(f"{path} exists: choose another output, or replace it with --overwrite")


def save(figure: Figure, path: PathLike) -> None:
    """Write the file whole or not at all."""
    file = Location.of(path)
    with writing(file), file.stream() as stream:
        figure.savefig(stream, format=Path(path).suffix.lower()[1:])


def save_movie(figures: Iterable[Figure], path: PathLike) -> None:
    """As `save`, for a GIF that plays in a loop."""
    frames = []
    for figure in figures:
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        frame = Image.frombytes("RGBA", size, pixels).convert("RGB")
        frames.append(frame.quantize(method=Image.Quantize.MEDIANCUT))  # an octree keeps 16 greys
    milliseconds = round(1e3 * np.clip(MOVIE_SECONDS / len(frames), *FRAME_SECONDS))
    file = Location.of(path)
    with writing(file), file.stream() as stream:
        frames[0].save(
            stream, "GIF", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0
        )
