"""The compiled decoders on their own, which is a hundred times as fast as through a cache."""

import struct
import tempfile
from array import array
from contextlib import suppress

from crc32c import crc32c

from tests.fuzz.targets import chosen, record_checksum, tables
from tests.rig import FILE
from zcachefs.cache import attributes, xattrs
from zcachefs.cache.attributes import Attributes, meta_of_mode
from zcachefs.errors import DamageError
from zcachefs.policies import outlines, records
from zcachefs.policies.records import Hasher, Record
from zcachefs.policies.region.buffer import WriteBuffer, chunk_in, decode_extent, decode_record
from zcachefs.policies.small import pages
from zcachefs.zstorage import pending
from zcachefs.zstorage.journal import Barrier
from zcachefs.zstorage.mirror import Mirror

_RECORD = Record(1, 0, b"name", b"value" * 3, 5, 77, b"meta")
_WORD = 2**64 - 1


class Kernels:
    choice_bytes = 1

    def __init__(self, scratch):
        buffer, entries = WriteBuffer(1, 2, 0, 4096, 4096), pending.Pending()
        for _ in range(3):
            buffer.append(_RECORD)
        with tempfile.TemporaryFile(dir=scratch) as file:
            entries.copy_to(mirror := Mirror(file.fileno(), 0))
            entries.take(1)
            entries.invalidate(1, 2, 3)
            entries.record(2, b"an event")
            mirror.close()
            memory = file.read(64)
        page = pages.encode_page(1, 0, 0, 0, 0, 0, [_RECORD] * 3)[0]
        cases = [
            (_record, _RECORD.encode()),
            (_record, Record(1, 0, b"key", b"value", meta=meta_of_mode(0o640)).encode()),
            (_extent, bytes(buffer.data[48 : buffer.used_bytes])),
            (_extent, bytes(buffer.data[48 : 48 + 4 + _RECORD.size_bytes])),
            (_page, bytes(page[52:]).rstrip(b"\0")),
            (_meta, FILE.replace(number=5, ttl_ms=9, token=7).encode()),
            *((_meta, bytes(range(1, 1 + size))) for size in (1, 4, 10, 13, 18, 39)),
            (_xattrs, xattrs.changed(xattrs.changed(b"", b"user.a", b"1"), b"user.b", b"")),
            (_barrier, Barrier(1, 2, *entries.take(2)).encode()),
            (_pending_file, memory),
            *tables.cases(),
        ]
        self._checks = [check for check, _ in cases]
        self.seeds = [bytes([number]) + seed for number, (_, seed) in enumerate(cases)]

    def __call__(self, data):
        check, data = chosen(self._checks, data)
        check(data)


def _record(data):
    with suppress(DamageError):
        record, end = records.decode(data)
        again = record.encode()
        assert len(again) <= end <= len(data)
        assert records.decode(again)[0].encode() == again
        record.key_hash = Hasher(0).hash(record.space, record.name)
        [blob], rows = outlines.pack([(record, 1)], 0)[0].values(), {}
        outlines.unpack(bytes(blob), record.space, 0, rows)
        assert (rows[record.key_hash].name, rows[record.key_hash].meta) == (
            record.name,
            record.meta,
        )


def _extent(data):
    """Nothing here mends a checksum, but libFuzzer can copy one out of the comparison with it."""

    def sound(at, size):
        checksum, body = data[at : at + 4], data[at + 4 : at + size]
        assert checksum == record_checksum(body, 1, 2, 48 + at)
        return records.decode(body)[0]

    found = decode_extent(bytes(48) + data, 4096, 1, 2, 0, Hasher(0), lambda *_: True)
    for record, offset, size in found:
        assert record.encode() == sound(offset - 48, size).encode()
    if record := decode_record(data, 1, 2, 48):
        assert record.encode() == sound(0, len(data)).encode()
    if (chunk := chunk_in(memoryview(data), 1, 2, 48, 5)) is not None:
        assert chunk == sound(0, len(data)).value


def _page(data):
    used_bytes = int.from_bytes(data[:2], "little")
    data = data.ljust(4044, b"\0")[:4044]
    checksum = crc32c(data[: 22 + used_bytes], 1).to_bytes(4, "little")
    if page := pages.decode_page(bytes(48) + checksum + data, 0, 1):
        found = page.records(Hasher(0))
        assert sum(each.size_bytes for each in found) <= len(page.payload) == used_bytes
        assert all(page.find(each.space, each.name) for each in found[-3:])


def _meta(data):
    found = Attributes.decode(data)
    again = Attributes.decode(found.encode())
    assert (again.mode, again.uid, again.mtime_ns) == (found.mode, found.uid, found.mtime_ns)
    joined = attributes.join_meta(*attributes.split_meta(data))
    assert attributes.client_flags_of(joined) == found.client_flags
    attributes.modified(data, 1)


def _xattrs(data):
    with suppress(OSError):
        changed = xattrs.changed(data, b"user.a", b"2")
        assert xattrs.decode(changed) == xattrs.decode(data) | {b"user.a": b"2"}


def _barrier(data):
    with suppress(DamageError, struct.error):
        barrier = Barrier.decode(data)
        assert barrier.encode() == data
        entries, found = pending.Pending(), pending.decode(barrier.invalidations)
        for entry in found:
            entries.invalidate(*entry)
        assert pending.decode(entries.take(1)[1]) == found


def _pending_file(data):
    words = array("Q", data[: len(data) // 8 * 8])
    at = words[0] & 0xFFFFFFFF if words else 0
    last_head, is_chained = 0, False
    while at < len(words):
        kind, label = words[at] & 0xFF, words[at] >> 32
        count = {254: 3, 255: 2}.get(kind, 1 + (label + 7) // 8)
        check = (kind | label << 32) * 0x9E3779B97F4A7C15 & _WORD ^ last_head * (kind != 255)
        for word in words[at + 1 : at + count]:
            check = (check ^ check >> 29 ^ word) * 0xD6E8FEB86659FD93 & _WORD
        words[at] = kind | check >> 40 << 8 | label << 32
        is_chained = label == 1 if kind == 255 else is_chained
        last_head = words[at] * is_chained
        at += count
    entries = pending.Pending()
    entries.adopt(pending.entries_after(words.tobytes(), 1) or [])
    events, invalidations = entries.take(2)
    assert len(events) + len(pending.decode(invalidations)) <= len(words)
