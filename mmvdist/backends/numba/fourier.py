"""An FFT, a product with a spectrum and the inverse FFT, on eight signals side by side.

A circulant matrix does not care in what order its frequencies lie. So the forward transform
decimates in frequency and the inverse in time (Gentleman and Sande, 1966), nothing is reordered,
and the signals never leave the first-level cache. That is what a library's FFT cannot offer.

A complex value is a pair of `lanes`. The inverse is the forward transform's transpose, with the
real and imaginary parts swapped.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.backends.numba.compiler import formula, kernel, loop
from mmvdist.backends.numba.lanes import LANES, load, repeated, store, zeros

STEP = 2 * LANES  # floats from one complex value to the next


class Plan(NamedTuple):
    """The constants of a mixed-radix FFT of one length."""

    radices: NDArray  # the factors of the length, one for each stage
    roots: NDArray  # the real and imaginary parts of exp(−2πi k / length), in turn
    frequencies: NDArray  # which one lies at each place after the forward transform


@cache
def plan(length: int) -> Plan:
    radices, rest = [], length
    for radix in (4, 2, *range(3, length + 1, 2)):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    frequencies = np.zeros(1, int)
    for radix in reversed(radices):
        frequencies = np.add.outer(np.arange(radix), radix * frequencies).ravel()
    roots = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return Plan(np.array(radices, int), roots.view(np.float32), frequencies)


@formula
def _twiddled(value: Any, roots: NDArray, root: int) -> Any:
    """`value` times the root of unity whose real part is `roots[root]`."""
    c, s = repeated(roots, root), repeated(roots, root + 1)
    return c * value[0] - s * value[1], c * value[1] + s * value[0]


@formula
def _sum_and_difference(one: Any, other: Any) -> Any:
    return (one[0] + other[0], one[1] + other[1]), (one[0] - other[0], one[1] - other[1])


@formula
def _minus_and_plus_i_times(one: Any, other: Any) -> Any:
    return (one[0] + other[1], one[1] - other[0]), (one[0] - other[1], one[1] + other[0])


@formula
def _read(work: NDArray, at: int, roots: NDArray, root: int, inverse: bool) -> Any:
    """A butterfly's input. In the `inverse` FFT it is multiplied by its twiddle factor first."""
    if inverse:
        return _twiddled((load(work, at + LANES), load(work, at)), roots, root)
    return load(work, at), load(work, at + LANES)


@formula
def _write(work: NDArray, at: int, roots: NDArray, root: int, inverse: bool, value: Any) -> None:
    """A butterfly's output. In the forward FFT it is multiplied by its twiddle factor last."""
    if inverse:
        imaginary, real = value
    else:
        real, imaginary = _twiddled(value, roots, root)
    store(work, at, real)
    store(work, at + LANES, imaginary)


@loop
def _radix_4(work: NDArray, at: int, gap: int, roots: NDArray, root: int, inverse: bool) -> None:
    first, second = _read(work, at, roots, 0, inverse), _read(work, at + gap, roots, root, inverse)
    third = _read(work, at + 2 * gap, roots, 2 * root, inverse)
    fourth = _read(work, at + 3 * gap, roots, 3 * root, inverse)
    even_sum, even_difference = _sum_and_difference(first, third)
    odd_sum, odd_difference = _sum_and_difference(second, fourth)
    first, third = _sum_and_difference(even_sum, odd_sum)
    second, fourth = _minus_and_plus_i_times(even_difference, odd_difference)
    _write(work, at, roots, 0, inverse, first)
    _write(work, at + gap, roots, root, inverse, second)
    _write(work, at + 2 * gap, roots, 2 * root, inverse, third)
    _write(work, at + 3 * gap, roots, 3 * root, inverse, fourth)


@loop
def _radix_2(work: NDArray, at: int, gap: int, roots: NDArray, root: int, inverse: bool) -> None:
    first, second = _read(work, at, roots, 0, inverse), _read(work, at + gap, roots, root, inverse)
    first, second = _sum_and_difference(first, second)
    _write(work, at, roots, 0, inverse, first)
    _write(work, at + gap, roots, root, inverse, second)


@loop
def _odd_radix(
    work: NDArray,
    at: int,
    gap: int,
    roots: NDArray,
    root: int,
    inverse: bool,
    radix: int,
    pairs: Any,
) -> None:
    """Inputs r and −r share their cosines and sines, and so do outputs q and −q."""
    first, half, unit = _read(work, at, roots, 0, inverse), radix // 2, len(roots) // radix
    total = first
    for r in range(1, half + 1):
        one = _read(work, at + r * gap, roots, r * root, inverse)
        other = _read(work, at + (radix - r) * gap, roots, (radix - r) * root, inverse)
        plus, minus = _sum_and_difference(one, other)
        total = _sum_and_difference(total, plus)[0]
        store(pairs, 4 * r * LANES, plus[0])
        store(pairs, (4 * r + 1) * LANES, plus[1])
        store(pairs, (4 * r + 2) * LANES, minus[0])
        store(pairs, (4 * r + 3) * LANES, minus[1])
    _write(work, at, roots, 0, inverse, total)
    for q in range(1, half + 1):
        even, odd, angle = first, (zeros(work), zeros(work)), 0
        for r in range(1, half + 1):
            angle += q * unit
            if angle >= len(roots):
                angle -= len(roots)
            cos, sin, pair = repeated(roots, angle), repeated(roots, angle + 1), 4 * r * LANES
            even = even[0] + cos * load(pairs, pair), even[1] + cos * load(pairs, pair + LANES)
            pair += STEP
            odd = odd[0] + sin * load(pairs, pair), odd[1] + sin * load(pairs, pair + LANES)
        opposite, own = _minus_and_plus_i_times(even, odd)
        _write(work, at + q * gap, roots, q * root, inverse, own)
        _write(work, at + (radix - q) * gap, roots, (radix - q) * root, inverse, opposite)


@formula
def _stages(work: NDArray, pairs: NDArray, radices: NDArray, roots: NDArray, inverse: bool) -> None:
    """The forward or the inverse FFT of `work`, in place. `pairs` is scratch space."""
    length = len(roots) // 2
    span = 1 if inverse else length  # places from one input of a butterfly to the next
    for stage in range(len(radices)):
        radix = radices[len(radices) - 1 - stage if inverse else stage]
        span = span if inverse else span // radix
        gap, turn = span * STEP, 2 * length // (span * radix)
        for offset in range(span):
            at, root = offset * STEP, offset * turn
            while at < length * STEP:
                if radix == 4:
                    _radix_4(work, at, gap, roots, root, inverse)
                elif radix == 2:
                    _radix_2(work, at, gap, roots, root, inverse)
                else:
                    _odd_radix(work, at, gap, roots, root, inverse, radix, pairs)
                at += radix * gap
        span = span * radix if inverse else span


@kernel
def transform(
    signals: NDArray,
    radices: NDArray,
    roots: NDArray,
    forward: bool,
    spectrum: NDArray,
    inverse: bool,
    out: NDArray,
) -> None:
    """The FFT if `forward`, the product with any `spectrum`, and the inverse FFT if `inverse`.

    Nothing is normalised. `signals` and `out` are (part, block, place, lane), and may be one array.
    Signals are padded with zeros to the plan's length, and cropped to that of `out`. `spectrum` is
    (block, place, lane). It may have one block for all signals, or none to skip the product.
    """
    length, blocks, given, kept = len(roots) // 2, out.shape[1], signals.shape[2], out.shape[2]
    work, pairs = np.empty(length * STEP, np.float32), np.empty((length + 2) * STEP, np.float32)
    for block in range(blocks):
        for place in range(length):
            for part in range(2):
                source = ((part * blocks + block) * given + place) * LANES
                value = load(signals, source) if place < given else zeros(work)
                store(work, place * STEP + part * LANES, value)
        if forward:
            # A literal False would make Numba compile `_stages` a second time.
            _stages(work, pairs, radices, roots, not forward)
        if len(spectrum):
            first = block % len(spectrum) * length
            for place in range(length):
                factor, at = load(spectrum, (first + place) * LANES), place * STEP
                store(work, at, factor * load(work, at))
                store(work, at + LANES, factor * load(work, at + LANES))
        if inverse:
            _stages(work, pairs, radices, roots, inverse)
        for place in range(kept):
            for part in range(2):
                target = ((part * blocks + block) * kept + place) * LANES
                store(out, target, load(work, place * STEP + part * LANES))
