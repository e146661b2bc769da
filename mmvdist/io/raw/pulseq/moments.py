"""A sequence's trajectory: the area under its gradients, as each pulse resets or mirrors it."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import ratio

if TYPE_CHECKING:
    import pypulseq

# Its `use` is Pulseq's letter: e excites, r refocuses, and u is undefined, as all are before 1.5.
PULSE = np.dtype([("time", "f8"), ("frequency", "f8"), ("degrees", "f8"), ("use", "U1")])
STRONG = 90.5  # degrees, past which a pulse is likely to refocus
TIE = 0.98  # a less likely reading of the pulses must bring k-space this much nearer to its centre


class Gradients:
    """Those of pypulseq's `get_gradients`, each block's turned by its matrix in `turns`."""

    def __init__(self, curves: Sequence[Any], edges: NDArray, turns: NDArray):
        self.edges, self.turns = edges, turns
        self.strengths = [curve or np.zeros_like for curve in curves[:3]]
        self.areas = [curve.antiderivative() if curve else np.zeros_like for curve in curves[:3]]
        self.at_edges = _at(self.areas, edges)
        each = np.einsum("bij,bj->bi", turns, np.diff(self.at_edges, axis=0))
        self.before = each.cumsum(0) - each

    def moments(self, times: NDArray) -> NDArray:
        """(time, 3): the area since the sequence began, in cycles per metre."""
        blocks = (self.edges.searchsorted(times, "right") - 1).clip(0, len(self.turns) - 1)
        within = _at(self.areas, times) - self.at_edges[blocks]
        return self.before[blocks] + np.einsum("tij,tj->ti", self.turns[blocks], within)

    def heights(self, pulses: NDArray) -> NDArray:
        """Where each of these selects its slice, along the axis of its strongest gradient."""
        strengths = _at(self.strengths, pulses["time"])
        signs = np.sign(np.take_along_axis(strengths, abs(strengths).argmax(1)[:, None], 1))[:, 0]
        return ratio(signs * pulses["frequency"], np.linalg.norm(strengths, axis=1))


def _at(curves: Sequence[Callable[[NDArray], NDArray]], times: NDArray) -> NDArray:
    return np.column_stack([curve(times) for curve in curves])


def pulses_of(sequence: "pypulseq.Sequence", starts: NDArray, numbers: NDArray) -> NDArray:
    """A `PULSE` for each block that has one. `starts` and `numbers` are for all blocks."""
    from pypulseq import calc_rf_center

    used, which = np.unique(numbers[numbers > 0], return_inverse=True)
    kinds, library, system = np.zeros(len(used), PULSE), sequence.rf_library, sequence.system
    for place, number in enumerate(used):
        pulse = sequence.rf_from_lib_data(library.data[number])
        frequency = pulse.freq_offset + 1e-6 * pulse.freq_ppm * system.gamma * system.B0
        degrees = 360 * abs(np.trapezoid(pulse.signal, pulse.t))
        time = pulse.delay + calc_rf_center(pulse)[0]
        kinds[place] = time, frequency, degrees, library.type.get(number, "u")
    pulses = kinds[which]
    pulses["time"] += starts[numbers > 0]
    return pulses


def trajectory(
    gradients: Gradients, pulses: NDArray, times: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """k (sample, 3) at these `times`, the pulses that excite, and those that refocus.

    Of the likely uses of undefined pulses, the true one brings the samples nearest to the centre.
    """
    pulses = pulses[np.isin(pulses["use"], ["e", "r", "u"])]
    at_pulses, at_samples = gradients.moments(pulses["time"]), gradients.moments(times)
    last = pulses["time"].searchsorted(times)  # counted from 1
    is_strong, is_open = pulses["degrees"] > STRONG, pulses["use"] == "u"
    is_sampled = np.isin(np.arange(len(pulses)) + 1, last)
    guesses = [is_strong, np.zeros_like(is_open), is_strong | is_sampled] if is_open.any() else []
    least, k, refocuses = np.inf, at_samples, np.ones_like(is_open)
    for guess in guesses or [is_open]:
        mirrors = np.where(is_open, guess, pulses["use"] == "r")
        origins = np.zeros((len(pulses) + 1, 3))
        for number, moment in enumerate(at_pulses):
            origins[number + 1] = 2 * moment - origins[number] if mirrors[number] else moment
        own = at_samples - origins[last]
        if not mirrors.all() and (distance := np.linalg.norm(own, axis=1).mean()) < TIE * least:
            least, k, refocuses = distance, own, mirrors
    return k, pulses[~refocuses], pulses[refocuses]
