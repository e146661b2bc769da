from concurrent.futures import ThreadPoolExecutor

import scipy.linalg  # noqa: F401 (loads both copies of BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from mmvdist.backends.blas import one_thread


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


def test_the_setting_is_restored_by_another_thread_than_the_one_that_limited_it():
    with threadpool_limits(2):
        before, first, second = threads(), one_thread(), one_thread()
        with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
            one.submit(first.__enter__).result()
            other.submit(second.__enter__).result()
            one.submit(first.__exit__, None, None, None).result()
            other.submit(second.__exit__, None, None, None).result()
        assert threads() == before
