"""Each primitive gives the same on both backends."""

import inspect

import numpy as np
import pytest

from mmvdist.backends import jax as in_jax
from mmvdist.backends import numba as in_numba
from mmvdist.precision import precision

rng = np.random.default_rng(0)
HEIGHT, WIDTH = 11, 13  # no multiple of a register
PIXELS, MARGIN = HEIGHT * WIDTH, 2 * (WIDTH + 1)


def normal(*shape):
    return rng.standard_normal(shape, np.float32)


ANGLES = normal(PIXELS)
NORMAL, LAYOUT = np.stack([np.cos(ANGLES), np.sin(ANGLES)]), (1, WIDTH, 1)
PLACES = rng.integers(0, PIXELS, 40).astype(np.uint32)
ROOTS = normal(5, 4, 4)
POSITIVE = normal(10, 2, PIXELS) ** 2
ARGUMENTS = {
    "asarray": (normal(3, 4).T,),
    "each": (lambda one, nothing, other: one * other, normal(3, 5), None, normal(3, 5)),
    "analyse": (normal(2, PIXELS + MARGIN), NORMAL, *LAYOUT),
    "synthesise": (normal(9, 2, PIXELS), NORMAL, *LAYOUT),
    "weigh": (normal(2, PIXELS + MARGIN), normal(9, 2, PIXELS), NORMAL, *LAYOUT),
    "blur": (normal(2, PIXELS), WIDTH, (1, 2, 8)),
    "blur_along": (normal(2, PIXELS), WIDTH, normal(5, PIXELS), 2),
    "network": (
        [(POSITIVE[:3], POSITIVE[3:6]), (POSITIVE[6:8], POSITIVE[8]), (POSITIVE[9:], 0.5)],
        ((normal(7, 6) / 4, normal(7)), (normal(3, 7) / 4, normal(3))),
    ),
    "exact_dot": (np.array([1e4, 1, -1e4], "f4"), np.array([1e4, 1, 1e4], "f4")),
    "gather": (normal(2, PIXELS), PLACES),
    "scatter_add": (normal(2, 40), PLACES, normal(2, PIXELS)),
    "multiply": (normal(2, PIXELS), normal(2, PIXELS), True),
    "mix": (normal(6, 6, 8), normal(6, 16 * 8), True),
    "eigenvectors": (ROOTS @ ROOTS.mT,),
    "circulant": (
        normal(2, 2 * HEIGHT, 2 * WIDTH),
        (HEIGHT, WIDTH),
        normal(2, 3, HEIGHT, WIDTH) * (1 + 1j),
    ),
}
X = normal(2, 2, 2, PIXELS)


@precision(np.float32)
def run(backend, name):
    arguments = [
        backend.asarray(a.copy()) if isinstance(a, np.ndarray) else a for a in ARGUMENTS[name]
    ]
    found = getattr(backend, name)(*arguments)
    if name == "circulant":
        return found(backend.asarray(X))
    return abs(found) if name == "eigenvectors" else found


@pytest.mark.parametrize("name", ARGUMENTS)
def test_the_backends_agree(name):
    np.testing.assert_allclose(run(in_numba, name), run(in_jax, name), atol=1e-4)


def test_every_primitive_is_listed():
    functions = inspect.getmembers(in_numba, inspect.isfunction)
    ours = {name for name, function in functions if function.__module__.startswith("mmvdist")}
    assert ours == set(ARGUMENTS)


def test_kernels_can_take_what_each_gives_for_a_single_item():
    assert in_numba.each(np.transpose, normal(1, 3, 5), axis=1).flags.c_contiguous
