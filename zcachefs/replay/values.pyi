class Values:
    def make(self, key: bytes, length: int) -> bytes:
        """A new version of the key's value, which from now on is the only right one."""
    def forget(self, key: bytes) -> None:
        """From now on the key must miss."""
    def fault(self, key: bytes, value: bytes) -> str | None:
        """What is wrong with a hit, if anything."""
