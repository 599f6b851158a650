"""Traces of byte ranges: how they are cut into blocks, and what then counts as a hit."""

from random import Random

import pytest

from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.replay.driver import replay
from zcachefs.replay.requests import GET, SET, TraceError
from zcachefs.text.units import MIB

CDN = "key,object_size,range_start,range_end\n"


@pytest.fixture
def played(opened):
    return lambda content, **options: replay(
        opened(content, **options), FormatOptions(32 * MIB), RunOptions(2 * MIB)
    )


def test_an_unaligned_range_touches_every_block_that_it_overlaps(read):
    assert [each[1:] for each in read("op,offset,length\nw,4000,4200\nr,8192,4096\n")] == [
        (SET, b"0", 4096, 0, 4000, 4096),
        (SET, b"1", 4096, 0, 0, 4096),
        (SET, b"2", 4096, 0, 0, 8),
        (GET, b"2", 4096, 0, 0, 4096),
    ]


@pytest.mark.parametrize(
    "trace",
    [
        "offset,size\n8192,8192\n",
        "lba,size\n16,8192\n",
        "sector,sectors\n16,16\n",
        "LBA,size_blocks\n16,16\n",
        "Offset (sectors),Length (bytes)\n16,8K\n",
        "offset,nsectors\n8192,16\n",
    ],
)
def test_sectors_and_bytes_name_the_same_blocks(read, trace):
    assert [each[2] for each in read(trace)] == [b"2", b"3"]


def test_the_object_size_is_the_size_of_a_block(read):
    requests = read("offset,size\n8192,16384\n", object_bytes=16384)
    assert [each[2:4] for each in requests] == [(b"0", 16384), (b"1", 16384)]


def test_volumes_whose_names_run_together_stay_apart(read):
    trace = "host,disk,offset,size\na,11,0,512\na1,1,0,512\na,1,40960,512\nb,11,0,512\n"
    assert len({each[2] for each in read(trace)}) == 4


@pytest.mark.parametrize(
    ("rows", "hits"),
    [
        ("w,0,512 r,0,512", 1),
        ("w,0,512 r,512,512", 0),
        ("w,0,512 r,0,4096 r,0,4096", 1),
        ("w,0,2048 w,2048,2048 r,0,4096", 1),
        ("w,0,512 w,3584,512 r,0,512 r,3584,512 r,1024,512", 2),
        ("r,0,512 w,512,512 r,0,4096", 1),
        ("r,0,8192 trim,4096,512 r,0,8192", 1),
    ],
)
def test_a_write_caches_only_the_sectors_that_it_wrote(played, rows, hits):
    assert played("op,offset,length\n" + rows.replace(" ", "\n")).hits == hits


def test_hits_are_those_of_a_simulation_by_sector(played):
    random, held = Random(1), set()
    rows, hits, reads = ["volume,op,lba,size"], 0, 0
    for _ in range(1500):
        volume, op = random.randrange(3), random.choice("RW")
        first, count = random.randrange(8000), random.choice([1, 3, 8, 13, 40])
        rows.append(f"{volume},{op},{first},{512 * count}")
        asked = {(volume, sector) for sector in range(first, first + count)}
        if op == "W":
            held |= asked
            continue
        for block in {sector // 8 for _, sector in asked}:
            whole = {(volume, 8 * block + at) for at in range(8)}
            reads += 1
            if asked & whole <= held:
                hits += 1
            else:
                held |= whole
    figures = played("\n".join(rows))
    assert (figures.hits, figures.misses) == (hits, reads - hits)
    assert 0.2 < figures.hit_ratio < 0.8


def test_a_range_of_an_object_is_a_hit_if_all_of_it_is_cached(played):
    rows = "a,300000,0,65535\na,300000,100,199\na,300000,0,131071\na,300000,,\na,300000,299000,\n"
    figures = played(CDN + rows)
    assert (figures.hits, figures.misses) == (2, 3)
    asked_bytes = 65536 + 100 + 131072 + 300000 + 1000
    assert figures.byte_hit_ratio == (asked_bytes - 300000) / asked_bytes


def test_an_object_of_unknown_size_is_held_only_as_far_as_it_was_read(played):
    figures = played(CDN + "a,-1,0,999\na,-1,0,4999\na,-1,1000,1999\n")
    assert (figures.hits, figures.misses) == (1, 2)


@pytest.mark.parametrize(
    ("trace", "message"),
    [
        ("offset,size\n0,4294967295\n", "line 2: a length of 4 GiB is 1,048,576 blocks"),
        (f"sector,sectors\n{'9' * 18},{'9' * 18}\n", "line 2: a length of .* too many"),
        ("0 99999999999 0 0\n", "line 1: a length of .* too many"),
        (CDN + f"a,{10**15},,\n", "line 2: a length of .* too many"),
        ("offset,size,op_count\n0,1M,1000000\n", "line 2: op_count 1000000 is too large"),
        ("key,op_count\na,1000000000\n", "line 2: op_count 1000000000 is too large"),
        ("offset,size\n-4096,4096\n", "line 2: position '-4096'"),
        (CDN + "a,100,50,10\n", "line 2: the range from 50 to 10 runs backwards"),
        ("key,op,offset,size\na,delete,0,0\n", "line 2: a deletion needs a length"),
        ("lba,size\n0,8\n8,16\n", "'size' may count sectors or bytes; give --column size=sectors"),
        ("offset,size\n0,8\n8,16\n", "'size' may count sectors or bytes"),
        ("offset,sectors\n8,8\n", "'offset' may count sectors or bytes"),
        ("block,size\n0,4096\n1,8192\n", "'block' counts blocks of an unknown size"),
        ("id,offset,size\n1,0,4096\n", "'id' may name a volume"),
        ("key,range_start,size\na,0,10\n", "'size' may be the size of the object or of the range"),
    ],
)
def test_an_absurd_or_doubtful_range_is_refused(read, trace, message):
    with pytest.raises(TraceError, match=message):
        read(trace)
