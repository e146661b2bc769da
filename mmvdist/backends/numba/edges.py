"""Metropolis moves that shift an edge, under a prior on the differences between neighbours.

Given θ an edge cannot move, and given x its θ cannot. So a move changes both. A flip adds to a
pixel the difference between two of its neighbours: if it lay on the side of one, it then lies on
the side of the other. Each θ follows, by the factor by which the energy of its rows has changed
the variance that suits them. Both steps keep volumes, and the neighbours swapped undo them.

Under a blur the data hardly see a pixel that leaves one side while another joins it. So a move
flips up to `MOST_FLIPS` pixels that lie close together.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.backends.numba.compiler import formula, kernel
from mmvdist.backends.numba.variances import (
    Table,
    Variances,
    interpolated,
    log_prior,
    variance_at,
)

MOST_FLIPS = 4
UPDATES_IN_A_MOVE = 300  # entries of the gradient, which take as long as to try a move


class Grid(NamedTuple):
    """Pixels on three axes. A pixel has a neighbour in each direction, or −1 at the border."""

    shape: tuple[int, ...]
    neighbours: NDArray  # (pixel, direction)
    owners: NDArray  # (pixel, direction): that of the variance of the difference to the neighbour


class Data(NamedTuple):
    """The log likelihood around x."""

    gradient: NDArray  # (vector, pixel)
    # (vector or 1, pixel or 1, *box): that pixel's column of FᴴF, in a box around it that wraps
    stencil: NDArray
    precisions: NDArray  # of each vector's noise


class Trial(NamedTuple):
    """The scratch arrays of a move."""

    flips: NDArray  # (flip, 3): a pixel, the neighbour that it leaves and the one that it joins
    jumps: NDArray  # (flip, vector)
    touched: NDArray  # the owners whose energy changes
    changes: NDArray  # by how much
    log_t: NDArray  # and their new values


@formula
def _distance(x: NDArray, one: int, other: int) -> float:
    total = 0.0
    for vector in range(len(x)):
        gap = x[vector, one] - x[vector, other]
        total += gap.real**2 + gap.imag**2
    return total


@formula
def _is_at_edge(x: NDArray, grid: Grid, pixel: int, least: float) -> bool:
    for direction in range(1, grid.neighbours.shape[1]):
        for earlier in range(direction):
            one, other = grid.neighbours[pixel, direction], grid.neighbours[pixel, earlier]
            if one >= 0 and other >= 0 and _distance(x, one, other) > least:
                return True
    return False


@formula
def _place(grid: Grid, pixel: int) -> tuple[int, int, int]:
    _, rows, columns = grid.shape
    return pixel // (rows * columns), pixel // columns % rows, pixel % columns


@formula
def _gram(data: Data, grid: Grid, vector: int, pixel: int, source: int) -> complex:
    """The entry of FᴴF in the row of `pixel` and the column of `source`."""
    stencil, shape, here, there = (
        data.stencil,
        grid.shape,
        _place(grid, pixel),
        _place(grid, source),
    )
    a = (here[0] - there[0] + stencil.shape[2] // 2) % shape[0]
    b = (here[1] - there[1] + stencil.shape[3] // 2) % shape[1]
    c = (here[2] - there[2] + stencil.shape[4] // 2) % shape[2]
    if a >= stencil.shape[2] or b >= stencil.shape[3] or c >= stencil.shape[4]:
        return 0 * stencil[0, 0, 0, 0, 0]
    return stencil[min(vector, len(stencil) - 1), min(source, stencil.shape[1] - 1), a, b, c]


@formula
def _likelihood_gain(data: Data, grid: Grid, trial: Trial, count: int) -> float:
    gain = 0.0
    for flip in range(count):
        pixel = trial.flips[flip, 0]
        for vector in range(trial.jumps.shape[1]):
            jump = trial.jumps[flip, vector]
            pull = _gram(data, grid, vector, pixel, pixel) * jump / 2
            for earlier in range(flip):
                entry = _gram(data, grid, vector, pixel, trial.flips[earlier, 0])
                pull += entry * trial.jumps[earlier, vector]
            slope = data.gradient[vector, pixel] - data.precisions[vector] * pull
            gain += (np.conj(jump) * slope).real
    return gain


@formula
def _update_gradient(data: Data, grid: Grid, source: int, jumps: NDArray, flip: int) -> None:
    stencil, shape, there = data.stencil, grid.shape, _place(grid, source)
    first_column = (there[2] - stencil.shape[4] // 2) % shape[2]
    unwrapped = min(stencil.shape[4], shape[2] - first_column)
    for vector in range(len(data.gradient)):
        box = stencil[min(vector, len(stencil) - 1), min(source, stencil.shape[1] - 1)]
        factor = data.precisions[vector] * jumps[flip, vector]
        for a in range(box.shape[0]):
            plane = (there[0] + a - box.shape[0] // 2) % shape[0]
            for b in range(box.shape[1]):
                line = (plane * shape[1] + (there[1] + b - box.shape[1] // 2) % shape[1]) * shape[2]
                entries, out = box[a, b], data.gradient[vector, line + first_column :]
                for c in range(unwrapped):
                    out[c] -= factor * entries[c]
                entries, out = box[a, b, unwrapped:], data.gradient[vector, line:]
                for c in range(len(entries)):
                    out[c] -= factor * entries[c]


@formula
def _note_energies(x: NDArray, grid: Grid, pixel: int, sign: int, trial: Trial, noted: int) -> int:
    """Add the energies of the pixel's differences to the trial's. Returns its number of owners."""
    for direction in range(grid.neighbours.shape[1]):
        neighbour, owner, slot = grid.neighbours[pixel, direction], grid.owners[pixel, direction], 0
        if neighbour < 0:
            continue
        while slot < noted and trial.touched[slot] != owner:
            slot += 1
        if slot == noted:
            trial.touched[slot], trial.changes[slot], noted = owner, 0.0, noted + 1
        trial.changes[slot] += sign * _distance(x, pixel, neighbour)
    return noted


@formula
def _prior_gain(
    variances: Variances, widths: Table, energies: NDArray, trial: Trial, noted: int
) -> float:
    gain = 0.0
    for slot in range(noted):
        owner = trial.touched[slot]
        log_t, energy, unit = variances.log_t[owner], energies[owner], variances.units[owner]
        new_energy = max(energy + trial.changes[slot], 1e-300)
        shift = interpolated(widths, 0, np.log(new_energy / unit))
        trial.log_t[slot] = log_t + shift - interpolated(widths, 0, np.log(energy / unit))
        before = variance_at(variances, owner, log_t)
        after = variance_at(variances, owner, trial.log_t[slot])
        gain += log_prior(variances, owner, trial.log_t[slot], after) - new_energy / (2 * after)
        gain -= log_prior(variances, owner, log_t, before) - energy / (2 * before)
    return gain


@kernel
def _propose(grid: Grid, anchor: int, random: np.random.Generator, flips: NDArray) -> int:
    """Fill in `flips` along a walk from `anchor`, forwards or backwards. Returns their number.

    That is 0 if they leave the grid.
    """
    count, directions = 1 + int(MOST_FLIPS * random.random()), grid.neighbours.shape[1]
    pixel, is_backwards = anchor, random.random() < 0.5
    for number in range(count):
        for _ in range(1 + int(2 * random.random()) if number else 0):
            pixel = grid.neighbours[pixel, int(directions * random.random())]
            if pixel < 0:
                return 0
        leaves = int(directions * random.random())
        joins = (leaves + 1 + int((directions - 1) * random.random())) % directions
        flip = count - 1 - number if is_backwards else number
        flips[flip, 0] = pixel
        flips[flip, 1], flips[flip, 2] = (
            grid.neighbours[pixel, leaves],
            grid.neighbours[pixel, joins],
        )
        if flips[flip, 1] < 0 or flips[flip, 2] < 0:
            return 0
    return count


@kernel
def sweep(
    x: NDArray,
    grid: Grid,
    data: Data,
    variances: Variances,
    widths: Table,
    energies: NDArray,
    least: float,
    tries: float,
    random: np.random.Generator,
) -> float:
    """So many `tries` at each pixel that lies at an edge. Returns the work done, in tries.

    `x` (vector, pixel), its `energies` by owner and the variances change in place. A jump has at
    least the energy `least`. `widths` has the logarithm of the t that suits a log energy.
    """
    most = MOST_FLIPS * grid.neighbours.shape[1]
    flips, jumps = np.zeros((MOST_FLIPS, 3), np.int64), np.zeros((MOST_FLIPS, len(x)), x.dtype)
    trial = Trial(flips, jumps, np.zeros(most, np.int64), np.zeros(most), np.zeros(most))
    work, update_work = 0.0, data.stencil[0, 0].size / UPDATES_IN_A_MOVE
    for anchor in range(x.shape[1]):
        if not _is_at_edge(x, grid, anchor, least):
            continue
        for _ in range(int(tries + random.random())):
            count, done, noted = _propose(grid, anchor, random, flips), 0, 0
            while done < count and _distance(x, flips[done, 1], flips[done, 2]) > least:
                pixel, leaves, joins = flips[done]
                noted = _note_energies(x, grid, pixel, -1, trial, noted)
                for vector in range(len(x)):
                    jumps[done, vector] = x[vector, joins] - x[vector, leaves]
                    x[vector, pixel] += jumps[done, vector]
                noted, done = _note_energies(x, grid, pixel, 1, trial, noted), done + 1
            work += 1
            # The anchor must stay at an edge, or the move that undoes this one would not be tried.
            if count and done == count and _is_at_edge(x, grid, anchor, least):
                gain = _likelihood_gain(data, grid, trial, count)
                gain += _prior_gain(variances, widths, energies, trial, noted)
                if np.log(random.random()) < gain:
                    for slot in range(noted):
                        owner = trial.touched[slot]
                        energies[owner] = max(energies[owner] + trial.changes[slot], 1e-300)
                        variances.log_t[owner] = trial.log_t[slot]
                    for flip in range(count):
                        _update_gradient(data, grid, flips[flip, 0], jumps, flip)
                    work += count * update_work
                    continue
            for flip in range(done):
                for vector in range(len(x)):
                    x[vector, flips[flip, 0]] -= jumps[flip, vector]
    return work
