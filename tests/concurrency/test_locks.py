import os
from concurrent.futures import ThreadPoolExecutor

from zcachefs.concurrency.locks import Lock


def test_one_thread_holds_it_at_a_time_whether_or_not_others_give_up():
    lock, inside, entries = Lock(), [], []

    def contend(seconds):
        for _ in range(2000):
            if lock.try_acquire(seconds):
                inside.append(seconds)
                os.sched_yield()
                os.stat("/")  # Lets go of the GIL.
                entries.append(len(inside))
                inside.pop()
                lock.release()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(contend, [-1, -1, 0, 0.00001]))
    assert set(entries) == {1}
    assert len(entries) >= 4000
