from collections.abc import Iterator

from zcachefs.replay.layout import Layout
from zcachefs.replay.requests import Request

class RowReader:
    def __init__(self, layout: Layout, object_bytes: int | None) -> None:
        """`object_bytes` replaces the trace's sizes, and is needed where it has none."""
    def read(self, block: bytes) -> Iterator[list[Request]]:
        """The requests in the trace's next whole lines. TraceError gives a bad row's line."""
