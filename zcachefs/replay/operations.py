"""What the operations that traces name mean to a cache.

A vocabulary is a function of a cell. It gives the operation, or `LEFT_OUT` for one that neither
reads nor changes data, and raises ValueError for what it does not know.
"""

import re
from collections.abc import Callable, Collection
from functools import lru_cache

from zcachefs.replay.cells import show
from zcachefs.replay.requests import DELETE, GET, LOOKUP, SET

Vocabulary = Callable[[bytes], int]
LEFT_OUT = -1

_WORDS = {
    GET: "get gets gat gats getlease mget read r rs ra rm lookup fetch load getchunkdata",
    SET: "set setlease setex add replace cas append prepend incr decr put write w ws wm wsm insert "
    "update store putchunk",
    DELETE: "delete del d ds remove unlink trim discard unmap purge post patch",
    LOOKUP: "head",
    LEFT_OUT: "flush sync options connect trace",
}
_BY_WORD = {word: operation for operation, words in _WORDS.items() for word in words.split()}
# READ and WRITE in their 6, 10, 12 and 16-byte forms, and WRITE AND VERIFY.
SCSI_TRANSFERS = dict.fromkeys((0x08, 0x28, 0xA8, 0x88), GET) | dict.fromkeys(
    (0x0A, 0x2A, 0xAA, 0x8A, 0x2E, 0xAE, 0x8E), SET
)
TRUTHS = dict.fromkeys((b"1", b"true", b"yes"), True) | dict.fromkeys(
    (b"0", b"false", b"no"), False
)


def find_word(cell: bytes) -> int | None:
    """Look an operation up by its name. Meta's names go on after a dot, as in `putChunk.Temp`."""
    word = cell.decode(errors="replace").lower().partition(".")[0]
    return _BY_WORD.get(re.sub(r"[-_\s]", "", word))


@lru_cache(maxsize=256)
def by_word(cell: bytes) -> int:
    if (found := find_word(cell)) is None:
        hint = ", or name the column 'is_write' or 'is_read'" * (cell.lower() in TRUTHS)
        raise ValueError(f"operation {show(cell)} is unknown; use get, set or delete{hint}")
    return found


def by_flag(true_means: int) -> Vocabulary:
    """Make the vocabulary of a column such as `is_write`."""

    def vocabulary(cell: bytes) -> int:
        if cell.lower() not in TRUTHS:
            raise ValueError(f"operation {show(cell)} is neither 1 nor 0")
        return GET if TRUTHS[cell.lower()] == (true_means == GET) else SET

    return vocabulary


def _opcode(cell: bytes, base: int) -> int | None:
    pattern = rb"(?i)(0x)?[\da-f]{1,2}" if base == 16 else rb"\d{1,3}"
    return int(cell, base) if re.fullmatch(pattern, cell) else None


def by_scsi_opcode(sample: Collection[bytes]) -> Vocabulary | None:
    """Make a vocabulary of SCSI opcodes, if more of the sample's cells are those than are words.

    Traces write them in hexadecimal or in decimal. The base that finds more transfers is taken.
    """

    def transfers(base: int) -> int:
        return sum(_opcode(cell, base) in SCSI_TRANSFERS for cell in sample)

    base = max(16, 10, key=transfers)

    @lru_cache(maxsize=256)
    def vocabulary(cell: bytes) -> int:
        if (opcode := _opcode(cell, base)) is None:
            raise ValueError(f"operation {show(cell)} is not a SCSI opcode like those above it")
        return SCSI_TRANSFERS.get(opcode, LEFT_OUT)

    words = sum(find_word(cell) is not None for cell in sample)
    return vocabulary if transfers(base) > words else None


def answered(operation: int, status: int) -> int:
    """Tell what is left of an operation, given the HTTP status of its answer.

    Only a whole answer can be stored. A part (206) or a "not modified" (304) could have come from
    the cache, but does not tell the object's size. What failed changed nothing.
    """
    if operation not in (GET, LOOKUP):
        return operation if 200 <= status < 400 else LEFT_OUT
    if status in (200, 203):
        return operation
    return LOOKUP if status in (206, 304) else LEFT_OUT
