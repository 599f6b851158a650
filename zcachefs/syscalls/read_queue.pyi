from typing import ClassVar

class ReadQueue:
    """Only compiled code can use one: see read_queue.pxd."""

    KIND: ClassVar[str]
