"""Notes: a front's few facts that must never be evicted. Journalled and checkpointed whole."""

from collections.abc import Iterable

from zcachefs.zstorage.checkpoint import Section
from zcachefs.zstorage.journal import Event, Journal


class Notes:
    """An event is a name, a zero byte and the note, in under 64 KiB. Changes need the lock."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.by_name: dict[bytes, bytes] = {}

    def write(self, name: bytes, note: bytes) -> None:
        self._journal.record(Event.NOTE, name + b"\0" + note)
        self.by_name[name] = note

    def snapshot(self) -> Section:
        return [name + b"\0" + note for name, note in self.by_name.items()]

    def replay(self, events: Iterable[bytes]) -> None:
        for event in events:
            name, _, self.by_name[name] = event.partition(b"\0")
