"""Trace files as workloads. The format is told from the content, never from the name."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from zcachefs.replay import access_logs, records
from zcachefs.replay.columns import Renames
from zcachefs.replay.layout import Layout, detect_layout
from zcachefs.replay.lines import head_lines, line_blocks, wide_encoding
from zcachefs.replay.names import BLOCKS
from zcachefs.replay.ranges import DISK_BLOCK_BYTES, OBJECT_BLOCK_BYTES, SECTOR_BYTES
from zcachefs.replay.requests import Batches, TraceError, Workload
from zcachefs.replay.rows import RowReader
from zcachefs.replay.source import Source
from zcachefs.text.units import GIB, format_size

_DEFAULT_OBJECT_BYTES = 4096
_FOREIGN = {b"PK\x03\x04": "a zip archive or a spreadsheet", b"PAR1": "a Parquet file"}


class _Format(NamedTuple):
    description: str
    read: Callable[[Iterator[bytes]], Batches]
    """Turns the trace's bytes into requests."""
    object_bytes: int | None = None
    block_bytes: int = 0
    is_timed: bool = True
    has_names: bool = False


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the input's name in front of what is wrong with it."""
    try:
        yield
    except TraceError as error:
        raise TraceError(f"{name}: {error}") from None


def refuse_renames(renames: Renames | None, kind: str) -> None:
    """Refuse `--column` for a kind of input that has no named columns."""
    if renames:
        raise TraceError(f"--column needs a header, and this is read as {kind}")


def read_trace(name: str, source: Source, object_bytes: int | None, renames: Renames) -> Workload:
    """Open a trace. Where it holds ranges, `object_bytes` is the size of the blocks."""
    left_out = Counter[str]()
    found = _detect(source.head(), object_bytes, renames, left_out)
    if not found.has_names:
        refuse_renames(renames, found.description)
    if found.block_bytes > GIB:
        raise TraceError("--object-size is the size of its blocks, and must be 1G or less")
    description = found.description
    if found.block_bytes:
        description += f"; cached in blocks of {format_size(found.block_bytes)} (--object-size)"
    elif found.object_bytes:
        description += f"; every object is {format_size(found.object_bytes)} (--object-size)"

    def batches() -> Batches:
        left_out.clear()
        with naming(name):
            yield from found.read(source.chunks())

    return Workload(
        name,
        description,
        batches,
        fraction_read=source.fraction_read,
        block_bytes=found.block_bytes,
        is_timed=found.is_timed,
        left_out=left_out,
    )


def _detect(
    head: bytes, object_bytes: int | None, renames: Renames, left_out: Counter[str]
) -> _Format:
    if version := records.vscsi_version(head):
        block_bytes = object_bytes or DISK_BLOCK_BYTES
        return _Format(
            f"VMware's vscsiStats trace, version {version}",
            lambda chunks: records.read_vscsi(chunks, version, block_bytes, left_out),
            block_bytes=block_bytes,
        )
    if records.is_oracle_general(head):
        return _Format(
            "libCacheSim's oracleGeneral",
            lambda chunks: records.read_oracle_general(chunks, object_bytes),
            object_bytes,
        )
    lines, encoding = _text_lines(head), wide_encoding(head)
    if access_logs.is_access_log(lines):
        access_logs.check_added_fields(lines)
        return _Format(
            "a web server's access log",
            lambda chunks: access_logs.read_access_log(
                line_blocks(chunks, encoding), object_bytes, left_out
            ),
            object_bytes,
        )
    return _table(detect_layout(lines, renames), encoding, object_bytes, left_out)


def _text_lines(head: bytes) -> list[bytes]:
    for magic, kind in _FOREIGN.items():
        if head.startswith(magic):
            raise TraceError(f"it is {kind}; save the trace in it as CSV")
    if head[257:262] == b"ustar":
        raise TraceError("it is a tar archive; unpack it and name one trace")
    lines = head_lines(head)
    is_binary = any(min(line.replace(b"\t", b""), default=32) < 9 for line in lines[:20])
    if is_binary and not access_logs.is_access_log(lines):
        raise TraceError("it is neither text nor in the oracleGeneral or the vscsiStats format")
    return lines


def _table(
    layout: Layout, encoding: str | None, object_bytes: int | None, left_out: Counter[str]
) -> _Format:
    columns, block_bytes = layout.columns, 0
    if "position" in columns.roles:
        counts_blocks = columns.units["position"] == BLOCKS
        block_bytes = object_bytes or (SECTOR_BYTES if counts_blocks else DISK_BLOCK_BYTES)
    elif columns.has_object_ranges:
        block_bytes = object_bytes or OBJECT_BLOCK_BYTES
    elif not columns.has_sizes:
        object_bytes = object_bytes or _DEFAULT_OBJECT_BYTES

    def read(chunks: Iterator[bytes]) -> Batches:
        reader = RowReader(layout, object_bytes, block_bytes, left_out)
        for block in line_blocks(chunks, encoding):
            yield from reader.read(block)

    is_timed = "time" in columns.roles
    return _Format(
        columns.description, read, object_bytes, block_bytes, is_timed, bool(layout.header)
    )
