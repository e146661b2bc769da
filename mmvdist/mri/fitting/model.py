"""What a signal model brings, and the fit of one slice with its draws."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import ratio, squared
from mmvdist.mri.fitting.least_squares import least_squares


class Fit(NamedTuple):
    """That of a slice. The first draw is the estimate."""

    parameters: NDArray  # (parameter, draw, row, column)
    known: NDArray  # (number, row, column), from `Model.start`
    sizes: NDArray  # (row, column), likewise
    has_ended: NDArray  # (draw, row, column): whether the solver's steps came to an end


class Model(ABC):
    """One pixel's echoes as a function of a few parameters, each of a size near 1.

    The echoes of a slice are (row, column, echo), in the order of their times.
    """

    times_ms: NDArray
    least_echoes: int
    units: dict[str, str | None]  # of each map. None stands for the image's own, or for unknown
    most_steps: ClassVar[int] = 20

    def measured(self, echoes: NDArray) -> NDArray:
        """What `signal` is to match. On the first axis the estimate comes before its draws."""
        return echoes

    @abstractmethod
    def start(self, echoes: NDArray, sizes: NDArray) -> tuple[NDArray, NDArray]:
        """Parameters (row, column, parameter) near the best ones, and any known numbers likewise.

        The `echoes` are what was `measured` of the estimate, over each pixel's root mean square
        in `sizes`.
        """

    @abstractmethod
    def signal(self) -> tuple[Any, Any]:
        """The `Signal` of `least_squares`, and what all pixels share."""

    @abstractmethod
    def maps(self, fit: Fit) -> dict[str, NDArray]:
        """Each map that has `units`, as (draw, row, column)."""


def fitted(model: Model, echoes: NDArray) -> NDArray:
    """The maps (map, draw, row, column) of the echoes (draw, row, column, echo) of a slice.

    The first draw is the estimate, from whose fit the others start. After the model's maps come
    the echoes' root mean square, and the share of it that the model leaves unexplained. A pixel
    whose echoes are all zero, or not all finite, is NaN.
    """
    is_usable = np.isfinite(echoes[0]).all(-1) & echoes[0].any(-1)
    found = np.full((len(model.units) + 2, *echoes.shape[:3]), np.nan, np.float32)
    if not is_usable.any():
        return found
    is_usable = is_usable & np.isfinite(echoes).all(-1)
    data = model.measured(np.where(is_usable[..., None], echoes, 0).astype(complex))
    sizes = np.sqrt(squared(data[0]).mean(-1))
    data = ratio(data, sizes[..., None])
    start, known = model.start(data[0], sizes)
    # Bright pixels need few steps, and in blocks of their own they do not wait for the air.
    order = np.unravel_index(np.argsort(-sizes, None)[: is_usable[0].sum()], sizes.shape)
    parameters = np.zeros((len(data), *start.shape))
    squares, has_ended = np.zeros(is_usable.shape), np.zeros(is_usable.shape, bool)
    for draw, own in enumerate(data):
        starts = parameters[0] if draw else start
        parameters[draw][order], squares[draw][order], has_ended[draw][order] = least_squares(
            *model.signal(), starts[order], known[order], own[order], model.most_steps
        )
    maps = model.maps(
        Fit(np.moveaxis(parameters, -1, 0), np.moveaxis(known, -1, 0), sizes, has_ended)
    )
    misfit = np.sqrt(squares / len(model.times_ms))
    np.copyto(
        found,
        [*(maps[name] for name in model.units), *np.broadcast_arrays(sizes, misfit)],
        where=is_usable,
    )
    return found


def scaled_times(times_ms: NDArray) -> NDArray:
    """The times from the first echo on, over the length of the train."""
    return (times_ms - times_ms[0]) / np.ptp(times_ms)
