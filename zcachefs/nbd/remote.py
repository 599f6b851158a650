"""An origin on another machine, or behind another server: an NBD URI."""

import errno
import logging
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

from zcachefs.errors import UsageError, start_error
from zcachefs.nbd.origin import (
    BLOCK_BYTES,
    DATA,
    HOLE,
    Extent,
    LostWrites,
    Read,
    Watch,
    vouched_identity,
)
from zcachefs.nbd.unflushed import Unflushed
from zcachefs.nbd.upstream import Upstream
from zcachefs.syscalls.libnbd import FAST_ZERO, NO_HOLE, Handle
from zcachefs.text.units import MIB, round_up
from zcachefs.text.warnings import Warnings

log = logging.getLogger("zcachefs")

_ABILITIES = "flush", "trim", "zero", "fast_zero", "block_status"
_MOST_RANGE_BYTES = 1 << 30
"""Of a command with no data. Some servers take lengths for signed."""


class RemoteOrigin:
    """An `Origin`. Only its user can vouch that it is what it was, by giving the same `label`."""

    is_buffered = hides_changes = False
    changed_ns = 0
    late_write_seconds = 60.0

    def __init__(self, uri: str, label: str | None, *, read_only: bool) -> None:
        self.name = uri
        self.read_only = read_only
        self.on_break: Callable[[], None] = lambda: None
        self.watch = Watch()
        self.size_bytes = -1
        self._breaks = 0
        self._unflushed = Unflushed()
        self._making_room = threading.Lock()
        self._unreported: OSError | None = None
        """A flush that only made room has failed so, which the next real one must report."""
        self._warnings = Warnings()
        try:
            self._upstream = Upstream(uri, self._vet, self._note_break)
        except OSError as error:
            raise start_error(f"cannot connect to origin {uri}", error) from None
        self.identity = label and vouched_identity(label, self.size_bytes)

    def read(self, offset: int, length: int) -> bytes:
        view, step = memoryview(bytearray(length)), self._most_bytes
        self._upstream.perform(
            *(
                partial(Handle.read, offset=offset + at, into=view[at : at + step])
                for at in range(0, length, step)
            )
        )
        return bytes(view)

    def write(self, offset: int, data: bytes) -> None:
        """The caller holds the blocks that it touches, so what is around it does not change."""
        before, after = offset % self._least_bytes, -(offset + len(data)) % self._least_bytes
        if before or after:
            offset -= before
            whole = self.read(offset, before + len(data) + after)
            data = whole[:before] + data + whole[before + len(data) :]
        step = self._most_bytes
        self._change(
            offset,
            len(data),
            data,
            *(
                partial(Handle.write, offset=offset + at, data=data[at : at + step])
                for at in range(0, len(data), step)
            ),
        )

    def trim(self, offset: int, length: int) -> None:
        start, end = round_up(offset, self._least_bytes), offset + length
        if "trim" in self._abilities:
            spans = _spans(start, end - end % self._least_bytes)
            trims = (partial(Handle.trim, offset=at, length=size) for at, size in spans)
            self._change(offset, length, b"", *trims)

    def zero(self, offset: int, length: int, *, may_trim: bool, fast: bool) -> bool:
        is_aligned = not (offset % self._least_bytes or length % self._least_bytes)
        if not is_aligned or ("fast_zero" if fast else "zero") not in self._abilities:
            return False
        zero = partial(Handle.zero, flags=FAST_ZERO * fast | NO_HOLE * (not may_trim))
        try:
            for at, size in _spans(offset, offset + length):
                sample = bytes(min(size, BLOCK_BYTES))
                self._change(at, size, sample, partial(zero, offset=at, length=size))
        except OSError as error:
            if error.errno != errno.ENOTSUP:
                raise
            return False
        return True

    def extents(self, offset: int, length: int, most: int) -> list[Extent]:
        before, answers = offset % self._least_bytes, list[list[int]]()
        if "block_status" in self._abilities:
            size = round_up(min(before + length, _MOST_RANGE_BYTES), self._least_bytes)
            ask = partial(Handle.block_status, most=most, tell=answers.append)
            self._upstream.perform(partial(ask, offset=offset - before, length=size))
        found, end, numbers = [], -before, iter(answers[-1] if answers else ())
        for size, state in zip(numbers, numbers, strict=False):
            start, end = max(end, 0), min(end + size, length)
            if end > start:
                found.append((end - start, state & HOLE))
        return found or [(length, DATA)]

    def flush(self, *, with_times: bool = False) -> None:
        self._flush()
        with self._making_room:
            failure, self._unreported = self._unreported, None
        if failure:
            raise failure

    def reading_afresh(self) -> AbstractContextManager[Read]:
        return nullcontext(self.read)

    def hurry(self) -> None:
        self._upstream.hurry()

    def close(self) -> None:
        self._upstream.close()

    def _change(
        self, offset: int, length: int, first_bytes: bytes, *sends: Callable[[Handle], int]
    ) -> None:
        if self._unflushed.is_full:
            self._make_room()
        breaks = self._breaks
        self._unflushed.forget(offset, length)
        self._upstream.perform(*sends)
        if first_bytes:
            self._unflushed.add(offset, first_bytes, breaks)

    def _flush(self) -> None:
        flushed = self._unflushed.so_far()
        if "flush" in self._abilities:
            self._upstream.perform(Handle.flush)
        if not self._unflushed.settle(flushed, self._breaks, self._read_block):
            raise LostWrites(errno.EIO, "it has lost writes, which it took before a crash")

    def _make_room(self) -> None:
        """Flush, so that no write is forgotten while a crash of the server could still lose it."""
        with self._making_room:
            try:
                if self._unflushed.is_full:
                    self._flush()
            except ConnectionError:
                raise
            except OSError as error:
                self._unreported = error
                if self._unflushed.is_full:
                    raise

    def _read_block(self, block: int) -> bytes:
        offset = block * BLOCK_BYTES
        return self.read(offset, min(BLOCK_BYTES, self.size_bytes - offset))

    def _vet(self, handle: Handle) -> None:
        size_bytes, (least_bytes, most_bytes) = handle.size_bytes(), handle.block_sizes()
        least_bytes, is_first = max(least_bytes, 1), self.size_bytes < 0
        if least_bytes > BLOCK_BYTES or size_bytes % least_bytes:
            self._refuse(f"has blocks of {least_bytes} bytes; they must divide 4096 and its size")
        if not is_first and size_bytes != self.size_bytes:
            self._refuse(f"has come back with {size_bytes} bytes, not {self.size_bytes}")
        if is_first and handle.is_read_only() and not self.read_only:
            log.warning("origin %s is read-only, and so is the export", self.name)
            self.read_only = True
        self.size_bytes, self._least_bytes = size_bytes, least_bytes
        self._most_bytes = most_bytes - most_bytes % least_bytes or 32 * MIB
        self._abilities = {what for what in _ABILITIES if handle.can(what)}

    def _refuse(self, why: str) -> None:
        if self.size_bytes < 0:
            raise UsageError(f"origin {self.name} {why}")
        self._warnings.warn("refused", f"origin {self.name} {why}, so it is not used")
        raise ConnectionError

    def _note_break(self) -> None:
        self._breaks += 1
        self.on_break()


def _spans(start: int, end: int) -> list[tuple[int, int]]:
    return [(at, min(_MOST_RANGE_BYTES, end - at)) for at in range(start, end, _MOST_RANGE_BYTES)]
