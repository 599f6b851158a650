"""A file that `replay` is given: a trace in any format, or a CacheBench configuration."""

import bz2
import gzip
import json
import lzma
import math
import struct
from contextlib import closing, suppress
from itertools import islice

import zstandard

from tests.fuzz.targets import chosen
from zcachefs.errors import UsageError
from zcachefs.replay.requests import DELETE, GET, LOOKUP, SET
from zcachefs.replay.workloads import open_workload

_WRAPPERS = [
    *[bytes] * 26,
    lambda data: data.decode("latin-1").encode("utf-16"),
    lambda data: data.decode("latin-1").encode("utf-32")[:-1],
    gzip.compress,
    lambda data: bz2.compress(data, 1)[:-3],
    lambda data: lzma.compress(data, preset=0),
    zstandard.compress,
]
_POOL = {
    "getRatio": 0.8,
    "setRatio": 0.1,
    "delRatio": 0.05,
    "loneGetRatio": 0.05,
    "keySizeRange": [8, 16],
    "keySizeRangeProbability": [1],
    "valSizeRange": [100, 4000],
    "valSizeRangeProbability": [0.5, 0.5],
    "popularityBuckets": [1, 9],
    "popularityWeights": [5, 1],
}
_TEST = {"numKeys": 1000, "numOps": 5000, "numThreads": 2, "poolDistributions": [_POOL]}
_FILES = [
    b"time,key,size,op,ttl\n1,a,100,get,0\n2.5,b,4K,set,1h\r\n3,a,,delete,-1\n",
    b'# A title\n"Key";"Value size";"key_size";"op_count";"date"\n"a;b";1,0;2;3;2024-01-31 12:00\n',
    b"timestamp_ms\turl\tbytes\ttype\n[31/Jan/2024:12:00:00 +0100]\t/a\t1.50e2\tGET\n",
    b"date|id|len\n13/01/24 1:00 PM|a|10\nJan 31, 2024|b|20\n",
    b"0,a,b,3,100,7,get,0\n1700000000000,c,1,200,7,set,60\n",
    b"128166372000000000,web,0,Write,8000,8192,900\n128166372020000000,web,1,Read,0,512,40\n",
    b"7,W,4096,4096,1577808000000000\n8,R,0,0,1577808002000000\n",
    b"version,time,op,size,lbn\n1,500,2a,4096,15\n1,501,12,36,0\n",
    b"volume,is_write,sector,sectors,op_count,pool\na,1,7,9,2,x\n",
    b"1678000000000,a1,1,900000,1200,300,70000,-1,60,50,0,0,3,-,1\n",
    b"1700000002,c4,40,100,8200,6,1,getChunkData.Temp,2,78,4\n",
    b"0\t-71\tjpeg\t900\t1.5E-4\n",
    b"date,time,url,method,status,bytes,ttl_ms\n2024-01-31,12:00,/a,HEAD,304,-,5\n",
    b'a:80 ::1 - - [31/Jan/2024:12:00:05 +0100] "GET /?\\" HTTP/1.1" 200 9 "-" "B" c.example\n'
    b'192.0.2.1 - u [31/Jan/2024:12:00:06 +0100] "POST /a" 302 -\n',
    struct.pack("<IIIHHQQ", 9, 4096, 1, 0x2A, 0x100, 15, 7) * 2,
    struct.pack("<HHIIIQQQ", 0x28, 0x200, 9, 512, 1, 15, 7, 70) * 2,
    b"100 8 0 1\n200 4 0 2\n",
    b"1 17 100\n2 18 200\n3 17 100\n",
    b"A title\n1\n2\n3\n4\n5\n6\n7\x1a",
    b"key\nwith blanks\n1.5E+1\n",
    b"".join(struct.pack("<IQIq", number, number, 100, -1) for number in range(3)),
    b"// A comment\n"
    + json.dumps({"cache_config": {"cacheSizeMB": 64}, "test_config": _TEST}).encode(),
]


class Traces:
    choice_bytes = 1
    seeds = (
        *(b"\0" + file for file in _FILES),
        *(bytes([number]) + _FILES[0] for number in range(26, 32)),
    )

    def __init__(self, scratch):
        self._path = scratch / "trace"

    def __call__(self, data):
        wrap, data = chosen(_WRAPPERS, data)
        self._path.write_bytes(wrap(data))
        with suppress(*() if wrap is bytes and data in _FILES else [UsageError]):
            workload = open_workload(self._path, cache_bytes=1 << 24)
            with closing(workload.batches()) as batches:
                for batch in islice(batches, 2):
                    for time, operation, key, size_bytes, ttl_seconds, *span in batch[:50]:
                        assert operation in (GET, SET, DELETE, LOOKUP)
                        assert key
                        assert math.isfinite(time + ttl_seconds)
                        assert min(size_bytes, ttl_seconds) >= 0
                        assert bool(span) == bool(workload.block_bytes)
                        assert not span or 0 <= span[0] <= span[1] <= size_bytes
