from collections.abc import Iterable

from zcachefs.policies.records import Hasher, Record

PAYLOAD_BYTES: int
MAX_RECORD_BYTES: int
"""Any two records fit a page."""

class Page:
    """What its labels mean is up to its store."""

    kind: int
    serial: int
    number: int
    ordinal: int
    note: int
    used_bytes: int
    @property
    def payload(self) -> bytes: ...
    def find(self, space: int, name: bytes) -> tuple[Record, int] | None:
        """The record and its position in the page."""
    def records(self, hasher: Hasher, low: int = 0, high: int = ...) -> list[Record]:
        """Those whose hashes lie from `low` to `high`."""

def decode_page(data: bytes, offset: int, salt: int) -> Page | None:
    """None if it is damaged."""

def count_fitting(records: list[Record], start: int) -> int: ...
def encode_page(
    salt: int,
    kind: int,
    serial: int,
    number: int,
    ordinal: int,
    note: int,
    content: Iterable[Record] | bytes,
) -> tuple[bytearray, int]:
    """The page, and how many of its bytes are unused."""
