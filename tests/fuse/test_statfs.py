"""`df` does not hold up the mount's other requests."""

import threading

import trio
import trio.testing

from zcachefs.fuse.operations import Operations


async def test_statfs_waits_for_the_engine_s_lock_off_the_event_loop(make_rig):
    rig, is_held, has_run, waits = make_rig(), threading.Event(), threading.Event(), []

    def hold():
        with rig.engine.lock:
            is_held.set()
            waits.append(has_run.wait(5))

    (holder := threading.Thread(target=hold)).start()
    is_held.wait()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(Operations(rig.cache).statfs, None)
        await trio.testing.wait_all_tasks_blocked()
        has_run.set()
    holder.join()
    assert waits == [True]
