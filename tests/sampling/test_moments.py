import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpyro.diagnostics import split_gelman_rubin
from scipy.signal import lfilter

from mmvdist.sampling import moments


def streamed(draws):
    """`pooled` for draws of (chain, draw, variable)."""
    found = []
    for chain in draws:
        sums = None
        for number, values in enumerate(chain):
            sums = moments.add(sums, values, number)
        assert len(sums.batches) < moments.MOST_BATCHES
        found.append(list(moments.of_chain(sums, len(chain)).values()))
    return moments.pooled(*np.moveaxis(found, 0, -1), draws.shape[1])


@given(st.integers(1, 4), st.integers(4, 70), st.floats(-1e3, 1e3))
def test_running_moments_equal_those_of_all_draws(chains, length, offset):
    rng = np.random.default_rng(length)
    draws = offset + rng.normal(size=(chains, length, 3)) + rng.normal(size=(chains, 1, 3))
    mean, std, rhat, _ = streamed(draws)
    np.testing.assert_allclose(mean, draws.mean((0, 1)), atol=1e-9)
    np.testing.assert_allclose(std, draws.std((0, 1)), rtol=1e-6)
    if length % (2 * moments.batch_size(length)) == 0:  # the batches make two equal halves
        np.testing.assert_allclose(rhat, split_gelman_rubin(draws), rtol=1e-6)


def test_the_effective_size_is_that_of_an_autoregression():
    white = np.random.default_rng(0).normal(size=(4, 1053, 300))
    ess = streamed(lfilter([1], [1, -0.6], white, axis=1)[:, 50:])[3]
    np.testing.assert_allclose(np.median(ess), 4 * 1003 * (1 - 0.6) / (1 + 0.6), rtol=0.08)
