from zcachefs.zstorage.mirror import Mirror

Entry = tuple[int, int, int] | tuple[int, bytes]
"""The arguments of `Pending.invalidate` or of `Pending.record`."""

class Pending:
    """Any thread may add entries; one at a time takes them."""

    @property
    def size_bytes(self) -> int:
        """About what those that are not yet taken will need on the device."""
    def copy_to(self, mirror: Mirror) -> None:
        """Copy the entries there, now and as they are made, for as long as it works."""
    def invalidate(self, space: int, key_hash: int, version: int) -> None:
        """The versions of that key below this one are void."""
    def record(self, kind: int, payload: bytes) -> None: ...
    def take(self, mark: int) -> tuple[list[tuple[int, bytes]], bytes]:
        """The events and the encoded invalidations since the last call. They stay in the memory."""
    def forget_taken(self) -> None:
        """They are durable. Only their last mark stays."""
    def adopt(self, entries: list[Entry]) -> None:
        """Add the entries of another run."""

def entries_after(memory: bytes, mark: int) -> list[Entry] | None:
    """Give what follows that mark in a mirror. None if it lacks the mark, or is damaged."""

def decode(encoded: bytes) -> list[tuple[int, int, int]]:
    """The (space, key hash, version) entries that `take` gave. Raises `DamageError`."""
