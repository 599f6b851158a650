class Assembly:
    def __init__(self, size_bytes: int, part_bytes: int) -> None: ...
    def put(self, index: int, part: bytes | memoryview) -> None:
        """Cut to its place, or filled up with zeros."""
    @property
    def value(self) -> bytes:
        """Only once every place has its part."""
