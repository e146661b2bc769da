"""Water and fat with one phase, one R2* and one field, from complex gradient echoes.

    echo(t) = (water + fat · spectrum(t)) · exp(iφ − R2* t + sign · 2πi · field · t)

Sources: Yu et al. (2008) for the model, Bydder et al. (2011) for the common phase, and Hamilton et
al. (2011) for the spectrum of fat.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, ratio, squared
from mmvdist.io.echo_times import PROTON_MHZ_PER_T
from mmvdist.mri.fitting import smooth_choice
from mmvdist.mri.fitting.model import Fit, Model, scaled_times

FAT_PPM = np.array([-3.8, -3.4, -2.6, -1.94, -0.39, 0.6])  # from the line of water
FAT_SHARES = np.array([0.087, 0.693, 0.128, 0.004, 0.039, 0.048])
MAIN_PPM = 3.4
# The search tries these decays over the train, and so many fields for each turn over the train.
DECAYS, FIELDS_PER_TURN = (0.0, 0.4, 1.0, 2.0, 4.0), 16
CANDIDATES = 4  # the fields that each pixel may choose from
SMOOTHNESS = 1.0  # a step in the field as large as a swap costs this share of a pixel's power
SHIM = 0.005  # likewise a field of that size. It only decides where the echoes do not
FRACTIONS = (-0.25, 1.25)  # the limits of a fat fraction: noise takes it past 0 and 1
STEEPEST = 20.0  # the limit of a decay over the train
SIDE = 64  # of the grid on which the two signs are compared
CLEARLY_BETTER = 0.95  # the cost under the sign +1 over that under −1, below which it is chosen


class FatWater(Model):
    """The parameters are water, fat and φ at the first echo, and the decay and turn over the train.

    The fit is made under the sign +1, so echoes that have the other are conjugated.
    """

    least_echoes = 3

    def __init__(self, times_ms: NDArray, tesla: float, sign: int = -1):
        self.times_ms, self.tesla, self.sign = times_ms, tesla, sign
        self.units = {"fat_fraction": "1", "r2_star": "1/s", "field_hz": "Hz"}
        self.units |= {"water": None, "fat": None}
        self.times, self.train = scaled_times(times_ms), np.ptp(times_ms) / 1e3
        hertz = PROTON_MHZ_PER_T * tesla * FAT_PPM
        self.spectrum = np.exp(2j * np.pi * np.outer(times_ms / 1e3, hertz)) @ FAT_SHARES
        self.spectrum /= FAT_SHARES.sum()
        # From here on a field is counted in turns over the train.
        gaps = len(times_ms) - 1
        self.swap = PROTON_MHZ_PER_T * tesla * MAIN_PPM * self.train
        # Even echoes cannot tell two fields apart if those differ by one turn in each gap.
        is_even = np.allclose(np.diff(self.times), 1 / gaps, rtol=0.01)
        self.period = float(gaps) if is_even else np.inf
        reach = gaps / 2 if is_even else max(gaps / 2, self.swap)
        self.fields = np.linspace(-reach, reach, round(2 * reach * FIELDS_PER_TURN), False)

    def measured(self, echoes: NDArray) -> NDArray:
        return echoes if self.sign > 0 else echoes.conj()

    def _projections(self, echoes: NDArray, decay: float, fields: NDArray) -> tuple[NDArray, ...]:
        """Of `echoes` on an orthonormal pair for real amounts, and the way back to those."""
        pair = np.exp(-decay * self.times) * np.stack([np.ones_like(self.spectrum), self.spectrum])
        back = np.linalg.inv(np.linalg.cholesky((pair @ pair.conj().T).real + 1e-9 * np.eye(2)))
        turns = np.exp(-2j * np.pi * np.outer(self.times, fields))
        first, second = (
            echoes @ (row[:, None] * turns).astype(echoes.dtype) for row in back @ pair.conj()
        )
        return first, second, back.T

    def _search(self, echoes: NDArray) -> tuple[NDArray, NDArray]:
        """The unexplained share of each pixel's power for each field, and the decay's number."""
        shares = np.ones((*echoes.shape[:2], len(self.fields)), np.float32)
        decays = np.zeros(shares.shape, np.int8)
        for row, own in enumerate(echoes.astype(np.complex64)):
            pairs = [self._projections(own, decay, self.fields)[:2] for decay in DECAYS]
            first, second = np.swapaxes(pairs, 0, 1)
            # This is the power of their real parts under the best common phase.
            power = (squared(first) + squared(second) + abs(first**2 + second**2)) / 2
            shares[row], decays[row] = 1 - power.max(0) / len(self.times), power.argmax(0)
        return shares, decays

    def _choose(self, shares: NDArray, sizes: NDArray) -> tuple[NDArray, float]:
        """The number of each pixel's field, and the cost of that choice."""
        is_dip = (shares <= np.roll(shares, 1, -1)) & (shares <= np.roll(shares, -1, -1))
        ranked = np.argsort(np.where(is_dip, shares, np.inf), -1, kind="stable")[..., :CANDIDATES]
        candidates = np.where(np.take_along_axis(is_dip, ranked, -1), ranked, ranked[..., :1])
        fields, power = self.fields[candidates], (sizes / sizes.max()) ** 2
        swap = abs(smooth_choice.wrapped(self.swap, self.period)).clip(0.5)
        costs = np.take_along_axis(shares, candidates, -1) + SHIM * (fields / swap) ** 2
        chosen, cost = smooth_choice.chosen(
            fields, power[..., None] * costs, SMOOTHNESS / swap**2 * power, self.period
        )
        return np.take_along_axis(candidates, chosen[..., None], -1)[..., 0], cost

    def start(self, echoes: NDArray, sizes: NDArray) -> tuple[NDArray, NDArray]:
        shares, decays = self._search(echoes)
        numbers, _ = self._choose(shares, sizes)
        fields = smooth_choice.unwrapped(self.fields[numbers], sizes, self.period)
        decays = np.take(DECAYS, np.take_along_axis(decays, numbers[..., None], -1)[..., 0])
        still = echoes * np.exp(-2j * np.pi * fields[..., None] * self.times)
        start = np.zeros((*sizes.shape, 5))
        start[..., 3], start[..., 4] = decays, fields
        for decay in DECAYS:
            first, second, back = self._projections(still[decays == decay], decay, np.zeros(1))
            phase = np.angle(first**2 + second**2) / 2
            amounts = (np.hstack([first, second]) * np.exp(-1j * phase)).real @ back.T
            is_negative = amounts.sum(1, keepdims=True) < 0
            amounts, phase = np.where(is_negative, -amounts, amounts), phase + np.pi * is_negative
            start[decays == decay, :3] = np.hstack([amounts, phase])
        return start, start[..., :0]

    def signal(self) -> tuple[Any, Any]:
        return _echoes, (self.times, self.spectrum)

    def maps(self, fit: Fit) -> dict[str, NDArray]:
        water, fat, _, decay, field = fit.parameters
        r2_star = decay.clip(-STEEPEST, STEEPEST) / self.train
        at_pulse = fit.sizes * np.exp((r2_star * self.times_ms[0] / 1e3).clip(max=STEEPEST))
        return {
            "fat_fraction": ratio(fat, water + fat).clip(*FRACTIONS),
            "r2_star": r2_star,
            "field_hz": field / self.train,
            "water": water * at_pulse,
            "fat": fat * at_pulse,
        }

    def best_sign(self, slices: Sequence[NDArray]) -> int:
        """The sign under which these echoes fit best. Only fat's lopsided spectrum tells it."""
        costs = np.zeros(2)
        for echoes in map(np.nan_to_num, slices):
            step = max(1, round(np.sqrt(echoes[..., 0].size) / SIDE))
            few = echoes[::step, ::step].astype(complex)
            sizes = np.sqrt(squared(few).mean(-1))
            if sizes.any():
                few = ratio(few, sizes[..., None])
                costs += [self._choose(self._search(own)[0], sizes)[1] for own in (few, few.conj())]
        return 1 if costs[0] < CLEARLY_BETTER * costs[1] else -1


def _echoes(parameters: Array, _known: Array, shared: tuple[Array, Array]) -> Array:
    (water, fat, phase, decay, field), (times, spectrum) = parameters, shared
    return (water + fat * spectrum) * jnp.exp(1j * phase + (2j * jnp.pi * field - decay) * times)
