"""Steps under a blur of unknown width: the width found, and the error against that width given.

    python benchmarks/unknown_blur.py

Each row has 20 draws. Half start from 0.6 times the true width, and half from 1.6 times it.
"""

import warnings

import jax.numpy as jnp
import numpy as np

import mmvdist as mmv
from mmvdist import operators as ops

SIZE, STEPS, DRAWS = 200, 8, 20
CASES = [(4, 3.0, 0.02), (1, 3.0, 0.02), (4, 2.0, 0.1), (4, 5.0, 0.05), (8, 1.5, 0.005)]


def blur(width):
    kernel = jnp.exp(-0.5 * (jnp.arange(-25, 26) / width) ** 2)
    return ops.Convolution(kernel / kernel.sum(), SIZE)


def trial(vectors, width, noise, seed):
    """The width's relative error, that over its std, and the signals' error found and given."""
    rng = np.random.default_rng(seed)
    edges = np.sort(rng.choice(np.arange(10, SIZE - 10, 10), STEPS, replace=False))
    x = rng.normal(size=(vectors, STEPS + 1))[:, np.searchsorted(edges, np.arange(SIZE), "right")]
    y = np.stack([blur(width) @ one for one in x]) + noise * rng.normal(size=x.shape)
    guess = width * (0.6, 1.6)[seed % 2]
    found, given = (
        mmv.solve(mmv.Problem(y, forward, ops.Difference(SIZE)))
        for forward in (ops.Parametric(blur, guess, guess / 2), blur(width))
    )
    gap = found["forward_parameters"].item() - width
    errors = (np.linalg.norm(each["x"] - x) / np.linalg.norm(x) for each in (found, given))
    return abs(gap) / width, abs(gap) / found["forward_parameters_std"].item(), *errors


def main():
    warnings.simplefilter("ignore", UserWarning)
    for case in CASES:
        gaps, z, found, given = np.transpose([trial(*case, seed) for seed in range(DRAWS)])
        print(
            "{} vectors, width {}, noise {}:".format(*case),
            f"width off by {np.median(gaps):.1%}, at most {gaps.max():.1%},",
            f"held {np.mean(z < 1.645):.0%}; error over given: of the means",
            f"{found.mean() / given.mean():.2f}, median {np.median(found / given):.2f},",
            f"over 1.3 in {np.sum(found > 1.3 * given)}",
        )


if __name__ == "__main__":
    main()
