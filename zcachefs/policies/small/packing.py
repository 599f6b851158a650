"""The packed layout: a batch sorted by hash, its pages back to back, and a fence for each page."""

from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from zcachefs.policies.hashes import LAST_HASH
from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import Record
from zcachefs.policies.small import fences
from zcachefs.policies.small.buffers import Batch
from zcachefs.policies.small.pages import count_fitting
from zcachefs.policies.small.runs import RECORDS, Run, RunWriter
from zcachefs.policies.small.steps import Steps

_BUCKETS_A_SLICE = 512


def slices_of(batch: Batch) -> Iterator[list[Record]]:
    """Its records in the order of their hashes, a few at a time."""
    for first in range(0, batch.bucket_count, _BUCKETS_A_SLICE):
        yield batch.records(first, _BUCKETS_A_SLICE)


@dataclass
class Contents:
    """What an index is built from, once a run is on the device."""

    run: Run
    hashes: "array[int]" = field(default_factory=lambda: array("Q"))
    firsts: "array[int]" = field(default_factory=lambda: array("Q"))
    objects: int = 0
    live_bytes: int = 0

    @property
    def fences(self) -> bytes:
        return fences.build(self.firsts)


def write_packed(
    env: Environment, batch: Batch, kind: int = RECORDS, lane: int = 0
) -> Steps[Contents]:
    with RunWriter(env, kind, lane=lane) as writer:
        contents = Contents(writer.run, objects=batch.objects, live_bytes=batch.live_bytes)
        waiting: list[Record] = []
        for records in slices_of(batch):
            contents.hashes.extend([record.key_hash for record in records])
            waiting += records
            at = 0
            while at + (count := count_fitting(waiting, at)) < len(waiting):
                contents.firsts.append(waiting[at].key_hash)
                writer.add(waiting[at : at + count])
                at += count
            del waiting[:at]
            yield
        contents.firsts.append(waiting[0].key_hash if waiting else LAST_HASH)
        writer.add(waiting)
    return contents


def read_packed(env: Environment, run: Run, visit: Callable[[list[Record]], None]) -> Contents:
    """After a crash. A damaged page gets the next one's fence, and so no hashes.

    The counts are left at 0, since only `visit` can tell which records still count.
    """
    contents = Contents(run)
    for page in run.pages(env.storage):
        records = page.records(env.hasher)
        visit(records)
        missing = page.number - run.starts[0] + 1 - len(contents.firsts)
        contents.firsts.extend([records[0].key_hash if records else LAST_HASH] * missing)
        contents.hashes.extend([record.key_hash for record in records])
    return contents
