import scipy.linalg  # noqa: F401 (loads both copies of BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from mmvdist.linalg.blas_threads import one_thread


def threads():
    return {
        pool["num_threads"]
        for pool in threadpool_info()
        if pool["internal_api"] == "openblas" and "scipy" in pool["prefix"]
    }


def test_the_last_to_leave_restores_the_callers_setting():
    with threadpool_limits(2):
        before, first, second = threads(), one_thread(), one_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before
