"""A call that reads stands still and goes on; it is never made again, nor moved to a thread."""

import errno
import os
import threading
from random import Random

import pytest
import trio

from tests.queues import depths
from zcachefs.concurrency.fibers import gather, scheduler
from zcachefs.concurrency.locks import Lock
from zcachefs.concurrency.offload import call
from zcachefs.zstorage.reading import Reader

DATA = Random(1).randbytes(1 << 20)
POSITIONS = list(range(5, len(DATA) - 3000, 3001))

pytestmark = pytest.mark.usefixtures("read_queue")


@pytest.fixture
def path(tmp_path):
    (tmp_path / "data").write_bytes(DATA)
    return tmp_path / "data"


@pytest.fixture
def reader(path):
    with open(path, "rb") as file:
        reader = Reader(file.fileno(), True, 512)
    yield reader
    reader.close()


def test_each_call_runs_once_and_their_reads_are_in_flight_together(reader):
    begun = []

    def twice(position):
        begun.append(position)
        return reader.read(position, 1000) + reader.read(position + 1000, 2000)

    with depths() as seen:
        assert gather(twice, POSITIONS) == [DATA[at : at + 3000] for at in POSITIONS]
    assert begun == POSITIONS
    assert max(seen) >= 15


def test_it_keeps_to_its_width(reader):
    with depths() as seen:
        gather(lambda at: reader.read(at, 10), POSITIONS, 3)
    assert max(seen) == 3


@pytest.mark.parametrize("direct", [False, True])
def test_cold_reads_are_short_only_at_the_end(path, direct):
    with open(path, "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        reader = Reader(file.fileno(), direct, 512)
    ranges = [(7, 10), (0, 400_000), (len(DATA) - 5, 10), (len(DATA) - 9, 50_000), (2 << 20, 10)]
    found = gather(lambda each: bytes(reader.read(*each)), ranges)
    reader.close()
    assert found == [DATA[at : at + length] for at, length in ranges]


def test_an_error_is_raised_once_the_others_have_ended(reader):
    begun, ended = [], []

    def read(position):
        begun.append(position)
        reader.read(position, 10)
        if position == POSITIONS[0]:
            raise KeyboardInterrupt
        ended.append(position)

    with pytest.raises(KeyboardInterrupt):
        gather(read, POSITIONS, 8)
    assert sorted(ended) == begun[1:]
    assert len(ended) >= 7


def test_a_read_that_fails_says_why(path):
    with open(path, "rb") as file:
        reader = Reader(file.fileno(), True, 512)
    reader.close()
    with pytest.raises(OSError, match=os.strerror(errno.EBADF)):
        gather(lambda at: reader.read(at, 10), POSITIONS)


def test_a_fiber_s_lock_keeps_the_others_of_its_thread_out(reader):
    lock = Lock(yields=True)

    def attempt(position):
        if taken := lock.try_acquire():
            reader.read(position, 10)
            lock.release()
        return taken

    assert gather(attempt, POSITIONS[:3]) == [True, False, False]


async def test_what_was_sent_ahead_serves_only_its_own_tag(reader, path):
    def read():
        reader.read(4096, 10)  # Finds the size of a block.
        for at in (0, 8192):
            reader.send_ahead(at, 10, "old")
        while scheduler().read_count:
            reader.read(4096, 10)
        path.write_bytes(bytes(len(DATA)))
        return reader.read(0, 10, "old"), reader.read(8192, 10, "new")

    assert await call(read) == (DATA[:10], bytes(10))


@pytest.mark.parametrize("read_queue", ["io_uring"], indirect=True)
def test_reads_beyond_the_ring_s_size_wait_their_turn():
    source, sink = os.pipe()
    reader, fibers = Reader(source, True, 1), scheduler()
    fibers.attach(lambda: None)
    started = [fibers.start(reader.read, (0, 1)) for _ in range(256)]
    fibers.advance()
    waiting = fibers.read_count
    os.write(sink, bytes(range(256)))
    fibers.detach()
    reader.close()
    os.close(source)
    os.close(sink)
    assert waiting == 256
    assert sorted(fiber.result()[0] for fiber in started) == list(range(256))


def test_the_loop_s_tasks_share_one_queue_however_many_they_are(reader):
    threads, found = [], {}

    def read(position):
        threads.append(threading.get_ident())
        return reader.read(position, 100)

    async def task(position):
        found[position] = await call(read, position)

    async def main():
        async with trio.open_nursery() as nursery:
            for position in POSITIONS:
                nursery.start_soon(task, position)

    for _ in range(2):  # A second loop on the same thread too.
        trio.run(main)
        assert found == {at: DATA[at : at + 100] for at in POSITIONS}
    assert threads == [threading.get_ident()] * 2 * len(POSITIONS)


async def test_a_cancelled_call_is_finished_first(reader):
    def read():
        return [reader.read(at, 10) for at in POSITIONS[:50]]

    with trio.CancelScope() as scope:
        scope.cancel()
        found = await call(read)
    assert found == [DATA[at : at + 10] for at in POSITIONS[:50]]
