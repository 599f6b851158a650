from collections import Counter
from collections.abc import Iterator

from zcachefs.replay.layout import Layout
from zcachefs.replay.requests import Request

class RowReader:
    def __init__(
        self, layout: Layout, object_bytes: int | None, block_bytes: int, left_out: Counter[str]
    ) -> None:
        """Make a reader, which counts in `left_out` the rows that are no requests.

        `object_bytes` replaces the trace's sizes, and is needed where it has none. A trace of
        ranges needs `block_bytes` instead.
        """
    def read(self, block: bytes) -> Iterator[list[Request]]:
        """The requests in the trace's next whole lines. TraceError gives a bad row's line."""
