from zcachefs.policies.records import Record

HASH_FUNCTIONS: int

def page_of(key_hash: int, hash_id: int, page_count: int) -> int: ...

class Choices:
    def __init__(self, bucket_count: int, segment_bits: int) -> None: ...
    @property
    def data(self) -> memoryview: ...
    @property
    def filters(self) -> list[bytes | None]:
        """By segment. The entries of a segment with none are not seen."""
    @property
    def bucket_count(self) -> int:
        """Of eight entries each."""
    @property
    def segment_bits(self) -> int: ...
    @property
    def count(self) -> int: ...
    def candidates(self, key_hash: int) -> list[tuple[int, int, int]]:
        """Slot, segment and hash id."""
    def insert(self, key_hash: int, segment: int, hash_id: int) -> bool:
        """False if both buckets are full."""
    def place(self, records: list[Record], segment: int, page_count: int, room: int) -> list[int]:
        """Give each in turn a page and an entry. Returns the pages, or -1 where one was lacking."""
    def touch(self, slot: int) -> None: ...
    def clear(self, slot: int) -> bool:
        """True if it was hot: read lately, and no ghost."""
    def cool(self, most_hot: int) -> None:
        """Turn the CLOCK hand until no more entries than this are not ghosts."""
    def census(self) -> list[int]:
        """Free the entries of segments without a filter, and count each other segment's."""
