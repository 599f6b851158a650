"""Reads the binary traces: libCacheSim's oracleGeneral, and VMware's vscsiStats."""

from collections import Counter
from collections.abc import Iterator
from operator import itemgetter
from struct import Struct
from typing import Any

from zcachefs.replay.lines import wide_encoding
from zcachefs.replay.operations import SCSI_TRANSFERS
from zcachefs.replay.ranges import SECTOR_BYTES, count_blocks, disk_requests
from zcachefs.replay.requests import BATCH_REQUESTS, GET, Batches, Request, TraceError

_ORACLE = Struct("<I8sIq")  # time, object id, size, number of the next access
# For each version, the record and how to take from it: version, opcode, bytes, sector, microsecond.
_VSCSI = {
    1: (Struct("<4xI4xHxBQQ"), itemgetter(2, 1, 0, 3, 4)),
    2: (Struct("<HxB4xI4xQQ8x"), itemgetter(1, 0, 2, 3, 4)),
}


def _first_records(head: bytes, record: Struct) -> list[tuple[Any, ...]]:
    return list(record.iter_unpack(head[: min(len(head) // record.size, 100) * record.size]))


def _records(chunks: Iterator[bytes], record: Struct) -> Iterator[Iterator[tuple[Any, ...]]]:
    """Unpack each chunk's whole records, and carry the rest over to the next."""
    left, count = b"", 0
    for chunk in chunks:
        data = left + chunk
        end = len(data) - len(data) % record.size
        left = data[end:]
        count += end // record.size
        yield record.iter_unpack(data[:end])
    if left:
        raise TraceError(
            f"record {count + 1} is cut short: {len(left)} of its {record.size} bytes are there"
        )


def _plausible(next_access: int) -> bool:
    """Writers mark a last access by -1, -2 or the largest number."""
    return -2 <= next_access < 1 << 40 or next_access == (1 << 63) - 1


def is_oracle_general(head: bytes) -> bool:
    if wide_encoding(head) == "utf-32" and not any(head[7:200:4]) and all(head[4:200:4]):
        return False
    records = _first_records(head, _ORACLE)
    return any(size for _, _, size, _ in records) and all(_plausible(row[3]) for row in records)


def read_oracle_general(chunks: Iterator[bytes], object_bytes: int | None) -> Batches:
    count = 0
    for records in _records(chunks, _ORACLE):
        batch: list[Request] = []
        for time, key, size_bytes, next_access in records:
            if not -2 <= next_access < 1 << 40 and not _plausible(next_access):
                yield batch
                raise TraceError(f"record {count + len(batch) + 1} is damaged")
            batch.append((time, GET, key, object_bytes or size_bytes, 0.0))
        count += len(batch)
        yield batch


def vscsi_version(head: bytes) -> int | None:
    """Tell the version of a vscsiStats trace. It has no header, but each record names that."""
    for version, (record, fields) in _VSCSI.items():
        rows = [fields(each) for each in _first_records(head, record)]
        if all(row[0] == version for row in rows) and any(row[1] in SCSI_TRANSFERS for row in rows):
            return version
    return None


def read_vscsi(
    chunks: Iterator[bytes], version: int, block_bytes: int, left_out: Counter[str]
) -> Batches:
    record, fields = _VSCSI[version]
    number = 0
    for records in _records(chunks, record):
        batch: list[Request] = []
        for its_version, opcode, length, sector, microseconds in map(fields, records):
            number += 1
            start, operation = sector * SECTOR_BYTES, SCSI_TRANSFERS.get(opcode)
            try:
                if its_version != version:
                    raise ValueError("it is damaged")
                if operation is None or not length:
                    left_out["that move no data"] += 1
                    continue
                count_blocks(start, end := start + length, block_bytes)
            except ValueError as error:
                yield batch
                raise TraceError(f"record {number}: {error}") from None
            time = microseconds * 1e-6
            for request in disk_requests(time, operation, b"", start, end, 0.0, block_bytes):
                batch.append(request)
                if len(batch) == BATCH_REQUESTS:
                    yield batch
                    batch = []
        yield batch
