class InvalidationBuffer:
    """Each method is atomic."""

    @property
    def size_bytes(self) -> int: ...
    def add(self, space: int, key_hash: int, version: int) -> None: ...
    def take(self) -> bytes: ...

def decode(encoded: bytes) -> list[tuple[int, int, int]]:
    """The (space, key hash, version) entries that `take` gave. Raises `DamageError`."""
