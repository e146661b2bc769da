import numpy as np
import pytest
import pywt

from mmvdist.operators import UndecimatedWavelet


@pytest.mark.parametrize(
    ("shape", "wavelet"), [((11,), "db2"), ((5, 6), "haar"), ((3, 4, 3), "haar")]
)
def test_it_is_a_tight_frame_whose_leverages_are_its_rows_norms(shape, wavelet):
    frame = UndecimatedWavelet(shape, wavelet, 2)
    matrix = frame.to_matrix()
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(matrix.shape[1]), atol=1e-12)
    np.testing.assert_allclose(frame.H.to_matrix(), matrix.T, atol=1e-12)
    norms = (matrix**2).sum(1).reshape(frame.out_shape)
    np.testing.assert_allclose(norms, np.broadcast_to(frame.leverage(), norms.shape), atol=1e-12)


def test_its_bands_are_pywavelets_up_to_a_shift():
    x = np.random.default_rng(0).standard_normal(16)
    expected = pywt.swt(x, "db2", 2, trim_approx=True, norm=True)[::-1]
    found = UndecimatedWavelet(16, "db2", 2) @ x
    np.testing.assert_allclose(np.sort(found), np.sort(expected), atol=1e-12)
