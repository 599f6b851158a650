import pytest
import trio

from zcachefs.concurrency.pools import Lease, Pool


async def hold(pool, size_bytes, seconds, endings, *, stalls):
    with Lease(pool) as lease:
        await lease.add(size_bytes)
        try:
            with pool.awaiting_client() if stalls else lease:
                await trio.sleep(seconds)
            endings.append(("done", trio.current_time()))
        except trio.BrokenResourceError:
            endings.append(("broken", trio.current_time()))


@pytest.mark.parametrize(
    ("wanted_bytes", "expected"),
    [
        (5, [("done", 10.5), ("done", 11), ("done", 60)]),
        (6, [("done", 10.5), ("broken", 11), ("done", 11.5)]),
    ],
)
async def test_a_stalled_holder_is_broken_only_for_one_who_waits_long(
    autojump_clock, wanted_bytes, expected
):
    pool, endings = Pool(10), []
    async with trio.open_nursery() as nursery:
        nursery.start_soon(lambda: hold(pool, 5, 60, endings, stalls=True))
        nursery.start_soon(lambda: hold(pool, 5, 10.5, endings, stalls=False))
        await trio.sleep(10)
        await hold(pool, wanted_bytes, 0.5, endings, stalls=False)
    assert endings == expected
    assert (pool.try_take(10), pool.try_take(1)) == (True, False)


async def test_a_waiter_who_is_cancelled_lets_the_next_in(autojump_clock):
    pool, endings = Pool(10), []
    await pool.take(5)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(lambda: hold(pool, 5, 0, endings, stalls=False))
        with trio.move_on_after(3):
            await pool.take(6)
    assert endings == [("done", 3)]
