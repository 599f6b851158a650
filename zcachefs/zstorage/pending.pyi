class Pending:
    """Any thread may add entries; one at a time takes them."""

    @property
    def size_bytes(self) -> int:
        """About what those that are not yet taken will need on the device."""
    @property
    def is_shared(self) -> bool:
        """It stops being so if its file cannot grow."""
    def share(self, fd: int) -> None:
        """Keep the entries in this empty file from now on. Raises `OSError`."""
    def unshare(self) -> None: ...
    def invalidate(self, space: int, key_hash: int, version: int) -> None:
        """The versions of that key below this one are void."""
    def record(self, kind: int, payload: bytes) -> None: ...
    def take(self, mark: int) -> tuple[list[tuple[int, bytes]], bytes]:
        """The events and the encoded invalidations since the last call. They stay in the memory."""
    def forget_taken(self) -> None:
        """They are durable. Only their last mark stays."""
    def adopt(self, memory: bytes, mark: int) -> bool:
        """Add what follows that mark in another run's memory. False if the mark is not there."""

def decode(encoded: bytes) -> list[tuple[int, int, int]]:
    """The (space, key hash, version) entries that `take` gave. Raises `DamageError`."""
