"""Feeds mutated input to every decoder. test_sanitized.py runs this too, under AddressSanitizer.

Checksums are made right again after mutating, or they would stop nearly everything at the door.
"""

import os
import struct
import tempfile
from array import array
from contextlib import suppress

import pytest
import trio
from crc32c import crc32c
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.memcached.packets import packet
from tests.model import Model
from tests.rig import FILE, VARIANTS, Rig
from zcachefs.cache import restart, xattrs
from zcachefs.cache.attributes import Attributes, split_meta
from zcachefs.cache.engine import Engine
from zcachefs.errors import DamageError, FormatError
from zcachefs.memcached.binary import Binary
from zcachefs.memcached.conversation import Backend
from zcachefs.memcached.text import Text
from zcachefs.nbd import connection
from zcachefs.nbd.export import Export
from zcachefs.nbd.local import LocalOrigin
from zcachefs.policies import records
from zcachefs.policies.records import Hasher, Record
from zcachefs.policies.region.buffer import WriteBuffer, decode_extent, decode_record
from zcachefs.policies.setgroup.quotients import Table, holders
from zcachefs.policies.small import fences, pages, ribbon
from zcachefs.policies.small.steps import finished
from zcachefs.zstorage import frames, pending
from zcachefs.zstorage.journal import Barrier
from zcachefs.zstorage.metalog import find_log
from zcachefs.zstorage.superblock import Superblock, metadata_crc

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", 100))
fuzz = settings(
    max_examples=EXAMPLES,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
edits = st.lists(
    st.tuples(st.integers(0, 1 << 24), st.binary(max_size=9), st.integers(0, 9)), max_size=4
)
RECORD = Record(1, 0, b"name", b"value" * 9, 5, 77, b"meta")


def pending_memory():
    entries = pending.Pending()
    with tempfile.TemporaryFile() as file:
        entries.share(file.fileno())
        entries.take(1)
        entries.invalidate(1, 2, 3)
        entries.record(2, b"an event")
        return file.read(80)


PENDING = pending_memory()


def mutated(data, changes):
    data = bytearray(data)
    for at, new, length in changes:
        at %= len(data) + 1
        data[at : at + length] = new
    return bytes(data)


@fuzz
@given(edits, st.integers(-5, 500))
def test_records(changes, number):
    buffer = WriteBuffer(1, 2, 0, 4096, 4096)
    for _ in range(3):
        buffer.append(RECORD)
    data = mutated(buffer.data[: buffer.used_bytes], changes)
    assert all(
        each.value == RECORD.value for each, _, _ in decode_extent(data, number, 1, 2, 0, Hasher(0))
    )
    decode_record(data[48:], 1, 2, 48)
    with suppress(DamageError):
        assert records.decode(data, number)[1] <= len(data)
    with suppress(DamageError):
        pending.decode(Barrier.decode(data).invalidations)
    with suppress(DamageError):
        pending.decode(data)
    pending.Pending().adopt(mutated(PENDING, changes), 1)
    meta = mutated(FILE.replace(number=5, ttl_ms=9).encode(), changes)[:number]
    assert Attributes.decode(Attributes.decode(meta).encode()).uid == Attributes.decode(meta).uid
    split_meta(meta)
    xattrs.decode(data)


@fuzz
@given(edits, st.integers(0, 5000), st.integers(0, 2**64 - 1))
def test_pages_and_filters(changes, used_bytes, key_hash):
    data = bytearray(pages.encode_page(1, 0, 0, 0, 0, 0, mutated(RECORD.encode() * 5, changes))[0])
    data[52:54] = used_bytes.to_bytes(2, "little")
    data[48:52] = crc32c(data[52 : 74 + used_bytes], 1).to_bytes(4, "little")
    if page := pages.decode_page(bytes(data), 0, 1):
        page.find(1, b"other")
        assert sum(each.size_bytes for each in page.records(Hasher(0))) <= used_bytes
    hashes = array("Q", range(0, 2**64, 2**58))
    ribbon.may_hold(mutated(finished(ribbon.build(hashes, 6, 0)), changes)[:used_bytes], key_hash)
    fences.pages_of(mutated(fences.build(hashes), changes)[:used_bytes], key_hash, key_hash)


@fuzz
@given(edits, st.integers(0, 2**64 - 1))
def test_quotient_tables(changes, key_hash):
    table, merged = Table(500, 3, 4, 1000), Table(500, 0, 9, 90)
    table.take_hashes(0, array("Q", range(0, 2**64, 2**54)), 0)
    with suppress(ValueError):
        table.load(0, mutated(table.dump()[0], changes))
    assert set(holders([table], key_hash, 0)) <= {3}
    merged.take_over(0, [table])
    assert set(holders([merged], key_hash, 0)) <= {3}


def test_superblocks():
    sound = Rig().superblock.encode()

    @fuzz
    @given(edits)
    def decode(changes):
        page = mutated(sound[:500], changes).ljust(4092, b"\0")
        with suppress(DamageError, FormatError):
            Superblock.decode(page + metadata_crc(page, 0).to_bytes(4, "little"), "path")

    decode()


def test_checkpoints_and_journals():
    for variant in VARIANTS:
        fuzz_the_log(Rig(variant))


def fuzz_the_log(rig):
    model = Model(rig, 1)
    for step in [model.churn] * 25 + [model.step] * 100 + [model.checkpoint] + [model.step] * 60:
        step()
    model.sync()
    rig.discard()
    log, salt = find_log(rig.device, rig.superblock), rig.superblock.salt

    @fuzz
    @given(st.sampled_from(log.places[:1] * len(log.places) + log.places), edits, st.booleans())
    def restore(place, changes, at_start):
        kind, zone, offset = place
        old = log.reader.read(zone, offset, log.log_id).payload
        changes = [(at % 3000 if at_start else at, new, len(new)) for at, new, _ in changes]
        start = zone * rig.flash.geometry.zone_size + offset

        def put(payload):
            frame = frames.encode(salt, log.log_id, offset, kind, payload)
            rig.flash.data[start : start + len(frame)] = frame

        put(mutated(old, changes)[: len(old)])
        try:
            with suppress(DamageError):
                restart.restore(Engine(rig.device, rig.superblock, rig.engine.policy, rig.run))
        finally:
            put(old)

    restore()


SCRIPTS = {
    Text: b"set a 1 0 2\r\n12\r\ncas a 0 0 1 5 noreply\r\nx\r\ngets a b\r\ngat 9 a\r\nincr a 1\r\n"
    b"ms b 1 T5 F1 MA C1 I\r\nx\r\nmg a v N1 R2 t\r\nma c N0 J5\r\nmd a I T1\r\ndelete a 0\r\n"
    b"me b\r\nlru_crawler metadump 1\r\ngats 0" + b" %b" % (b"k" * 240) * 5 + b" b\r\n",
    Binary: packet(1, b"a", bytes(8), b"12")
    + packet(5, b"a", bytes(20))
    + b"".join(packet(code, b"a") for code in (0, 13, 14, 16, 4))
    + packet(0x1D, b"a", bytes(4)),
}


@pytest.mark.parametrize("kind", SCRIPTS)
def test_memcached(kind):
    backend = Backend(Rig().cache)

    @settings(fuzz, max_examples=3 * EXAMPLES)
    @given(edits, st.integers(1, 200))
    def converse(changes, step):
        conversation, data = kind(backend), mutated(SCRIPTS[kind], changes)
        for at in range(0, len(data), step):
            conversation.parser.feed(data[at : at + step])
            conversation.run(1 << 20)
        assert not conversation.has_work()

    converse()


def test_nbd(tmp_path):
    (tmp_path / "origin").write_bytes(bytes(50_000))
    origin = LocalOrigin(str(tmp_path / "origin"), "", read_only=False)
    export = Export(Rig().cache, origin, write_around=False, discard=False)
    script = struct.pack(">I8sII", 3, b"IHAVEOPT", 8, 0)
    script += struct.pack(">8sIIIII15s", b"IHAVEOPT", 10, 27, 0, 1, 15, b"base:allocation")
    script += struct.pack(">8sIIIH", b"IHAVEOPT", 7, 6, 0, 0)
    for kind in (1, 0, 4, 5, 6, 7, 3):
        script += struct.pack(">IHHQQI", 0x25609513, 0, kind, 1, 4000, 20) + bytes(20 * (kind == 1))

    async def ignore(stream):
        async for _ in stream:
            pass

    async def converse(data):
        ours, theirs = map(trio.SocketStream, trio.socket.socketpair())
        async with ours, theirs, trio.open_nursery() as nursery:
            await theirs.send_all(data)
            await theirs.send_eof()
            nursery.start_soon(ignore, theirs)
            await connection.serve(export, ours)
            await ours.send_eof()

    @fuzz
    @given(edits)
    def run(changes):
        trio.run(converse, mutated(script, changes))
        assert (tmp_path / "origin").stat().st_size == 50_000

    run()
    origin.close()
