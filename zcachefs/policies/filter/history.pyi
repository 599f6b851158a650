CAME_BACK: int
"""The least count of a key that was missed after it had left the tier."""

class History:
    """No method lets go of the GIL, so none needs the lock."""

    def __init__(self, size_bytes: int) -> None: ...
    def misses(self, key_hash: int) -> int:
        """Up to 7; 0 for a key that it does not know."""
    def note_miss(self, key_hash: int) -> None:
        """Counts once until the key next leaves the tier: a mount looks a name up several times."""
    def note_leaving(self, key_hash: int) -> None: ...
