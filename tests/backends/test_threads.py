import threading

import pytest

from mmvdist.backends import threads


def test_items_run_side_by_side_and_come_back_in_order():
    both = threading.Barrier(2, timeout=30)

    def meet(number):
        both.wait()
        return threads.each(abs, [-number, number])

    with threads.using(2):
        assert threads.each(meet, range(4)) == [[0, 0], [1, 1], [2, 2], [3, 3]]


def test_an_error_on_any_thread_reaches_the_caller():
    both, caller = threading.Barrier(2, timeout=30), threading.get_ident()

    def fail_elsewhere(_):
        both.wait()
        return 1 / (threading.get_ident() == caller)

    with threads.using(2), pytest.raises(ZeroDivisionError):
        threads.each(fail_elsewhere, range(2))
