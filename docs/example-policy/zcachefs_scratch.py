"""An example policy: small values stay in DRAM, in a FIFO, and reach flash only at a stop."""

from collections.abc import Iterator

from zcachefs.policies.protocol import (
    Environment,
    Key,
    Option,
    Policy,
    Record,
    Recovered,
    Region,
    StoreStats,
    Verdict,
    decode,
)

_BYTES_AN_OBJECT = 250


class ScratchStore:
    large_share = 1.0

    def __init__(self, env: Environment) -> None:
        self.max_record_bytes = env.options["largest"]
        self._env = env
        self._most_bytes = min(env.ram_bytes, env.storage.capacity_bytes // 8)
        self._records: dict[tuple[int, bytes], Record] = {}
        self._live_bytes = 0

    def get(self, space: int, key_hash: int, name: bytes) -> Record | None:
        return self._records.get((space, name))

    peek = get

    def put(self, record: Record) -> bool:
        """False, since a crash loses everything here: there is no old version to void."""
        self.remove(record.space, record.key_hash, record.name, record.version)
        while self._live_bytes + _BYTES_AN_OBJECT * len(self._records) > self._most_bytes:
            self._live_bytes -= self._records.pop(next(iter(self._records))).size_bytes
            self._env.counters.departed["evicted"] += 1
        self._add(record)
        return False

    def remove(self, space: int, key_hash: int, name: bytes, version: int) -> bool:
        if old := self._records.pop((space, name), None):
            self._live_bytes -= old.size_bytes
        return False

    def keys(self) -> Iterator[Key]:
        return ((each.space, each.key_hash, each.name) for each in list(self._records.values()))

    def drop_space(self, space: int) -> None:
        for its_space, key_hash, name in self.keys():
            if its_space == space:
                self.remove(space, key_hash, name, 0)

    def snapshot_bytes(self) -> int:
        return self._live_bytes + 4 * len(self._records)

    def snapshot(self, *, stop: bool) -> list[bytes]:
        return [record.encode() for record in self._records.values()] if stop else []

    def restore(self, section: Iterator[bytes], recovered: Recovered) -> None:
        for blob in section if recovered.clean else ():
            record, _ = decode(blob)
            record.key_hash = self._env.hasher.hash(record.space, record.name)
            self._add(record)

    def stats(self) -> StoreStats:
        return StoreStats(len(self._records), self._live_bytes, index_bytes=0)

    def _add(self, record: Record) -> None:
        self._records[record.space, record.name] = record
        self._live_bytes += record.size_bytes

    # It writes no regions, so it has no background work and nothing for GC.

    def has_work(self) -> bool:
        return False

    def work(self) -> None: ...

    def flush(self, *, stop: bool) -> None: ...

    def reserve_bytes(self) -> int:
        return 0

    def is_over_share(self) -> bool:
        return False

    def appraise(self, zones: list[list[Region]]) -> list[float]:
        return [0.0] * len(zones)

    def reclaim(self, region: Region) -> Verdict:
        return Verdict.DROP

    def forget(self, region: Region) -> None: ...

    def occupancy(self, region: Region) -> tuple[int, int]:
        return 0, 0


POLICY = Policy(
    name="scratch",
    summary="small values in DRAM only",
    options=(Option("largest", 1000, int, "the largest record kept in DRAM, in bytes"),),
    small_store=ScratchStore,
)
