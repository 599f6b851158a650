"""Trace files as workloads. The format is told from the content, never from the name."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager

from zcachefs.replay.layout import Layout, detect_layout
from zcachefs.replay.lines import head_lines, line_blocks, wide_encoding
from zcachefs.replay.requests import GET, Batches, Request, TraceError, Workload
from zcachefs.replay.rows import RowReader
from zcachefs.replay.source import Source
from zcachefs.text.units import format_size

_ORACLE_RECORD = struct.Struct("<I8sIq")  # time, object id, size, number of the next access
_ARC_BLOCK_BYTES = 512
_DEFAULT_OBJECT_BYTES = 4096
_FOREIGN = {b"PK\x03\x04": "a zip archive or a spreadsheet", b"PAR1": "a Parquet file"}


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the input's name in front of what is wrong with it."""
    try:
        yield
    except TraceError as error:
        raise TraceError(f"{name}: {error}") from None


def read_trace(name: str, source: Source, object_bytes: int | None) -> Workload:
    head = source.head()
    layout = None if _is_oracle_general(head) else _text_layout(head)
    description = layout.description if layout else "libCacheSim's oracleGeneral"
    if layout and not layout.has_sizes and not object_bytes:
        object_bytes = _ARC_BLOCK_BYTES if "blocks" in layout.columns else _DEFAULT_OBJECT_BYTES
    if object_bytes:
        description += f"; every object is {format_size(object_bytes)} (--object-size)"

    def batches() -> Batches:
        with naming(name):
            if layout is None:
                yield from _oracle_general(source.chunks(), object_bytes)
                return
            reader = RowReader(layout, object_bytes)
            for block in line_blocks(source.chunks(), wide_encoding(head)):
                yield from reader.read(block)

    return Workload(name, description, batches, fraction_read=source.fraction_read)


def _text_layout(head: bytes) -> Layout:
    for magic, kind in _FOREIGN.items():
        if head.startswith(magic):
            raise TraceError(f"it is {kind}; save the trace in it as CSV")
    if head[257:262] == b"ustar":
        raise TraceError("it is a tar archive; unpack it and name one trace")
    lines = head_lines(head)
    if any(min(line.replace(b"\t", b""), default=32) < 9 for line in lines[:20]):
        raise TraceError("it is neither text nor in libCacheSim's oracleGeneral format")
    return detect_layout(lines)


def _plausible(next_access: int) -> bool:
    """Writers mark a last access by -1, -2 or the largest number."""
    return -2 <= next_access < 1 << 40 or next_access == (1 << 63) - 1


def _is_oracle_general(head: bytes) -> bool:
    if wide_encoding(head) == "utf-32" and not any(head[7:200:4]) and all(head[4:200:4]):
        return False
    whole = head[: len(head) - len(head) % _ORACLE_RECORD.size]
    records = list(_ORACLE_RECORD.iter_unpack(whole))[:100]
    return any(size for _, _, size, _ in records) and all(_plausible(row[3]) for row in records)


def _oracle_general(chunks: Iterator[bytes], object_bytes: int | None) -> Batches:
    left, count = b"", 0
    for chunk in chunks:
        data = left + chunk
        end = len(data) - len(data) % _ORACLE_RECORD.size
        left = data[end:]
        batch: list[Request] = []
        for time, key, size_bytes, next_access in _ORACLE_RECORD.iter_unpack(data[:end]):
            if not -2 <= next_access < 1 << 40 and not _plausible(next_access):
                yield batch
                raise TraceError(f"record {count + len(batch) + 1} is damaged")
            batch.append((time, GET, key, object_bytes or size_bytes, 0.0))
        count += len(batch)
        yield batch
    if left:
        raise TraceError(f"record {count + 1} is cut short: {len(left)} of its 24 bytes are there")
