import bz2
import gzip
import itertools
import lzma
import os
import struct
import threading

import pytest
import zstandard

from zcachefs.replay.requests import DELETE, GET, SET, TraceError
from zcachefs.replay.workloads import open_workload

CLEAN = "time,key,size,op\n0,a,100,get\n1,b,200,set\n2,a,100,get\n62,b,0,delete\n"
EXPECTED = [(0, GET, b"a", 100, 0), (1, SET, b"b", 200, 0), (2, GET, b"a", 100, 0)]
EXPECTED += [(62, DELETE, b"b", 0, 0)]
COMPRESSORS = [gzip.compress, lzma.compress, bz2.compress, zstandard.compress]


def requests_of(workload):
    return list(itertools.chain.from_iterable(workload.batches()))


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": CLEAN.replace(",a,", ',"a",').replace("key", '"key"'),
    "upper case": CLEAN.upper().replace(",A,", ",a,").replace(",B,", ",b,"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "title": "Requests by key, March\n\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("\n2,", "\n\ufefftime,key,size,op\n2,"),
    "floats": CLEAN.replace("00,", "00.0,"),
    "exponents": CLEAN.replace("100", "1.00E+02"),
    "other names": CLEAN.replace("time,key,size,op", "Timestamp (s),obj_id,Size (bytes),Command"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_trace_reads_the_same_however_it_was_saved(read, form):
    assert read(SAVED[form]) == EXPECTED


@pytest.mark.parametrize(
    "times",
    [
        ("2024-01-31T23:59:30Z", "2024-02-01T01:00:32+01:00"),
        ("2024/01/31 23:59:30", "2024/02/01 00:00:32"),
        ("31.01.2024 23:59:30", "01.02.2024 00:00:32"),
        ("1/30/2024 11:59:30 PM", "1/31/2024 12:00:32 AM"),
        ("1706745570000", "1706745632000"),
        ("1706745570000000000", "1706745632000000000"),
        ("0,5", "62,5"),
    ],
)
def test_times(read, times):
    first, second = read("key;time\n" + "".join(f"a;{time}\n" for time in times))
    assert second[0] - first[0] == pytest.approx(62, abs=1e-3)


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_compressed_in_several_parts(read, compress):
    assert read(compress(CLEAN[:20].encode()) + compress(CLEAN[20:].encode())) == EXPECTED


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_cut_compressed_data_is_reported(read, compress):
    with pytest.raises(TraceError, match="cut short"):
        read(compress(CLEAN.encode())[:-5])


def test_lines_are_counted_across_chunks(read):
    rows = "".join(f"key{number},{number + 1}\r\n" for number in range(30_000))
    assert [request[3] for request in read("key,size\r\n" + rows)] == list(range(1, 30_001))
    with pytest.raises(TraceError, match="line 30002: size 'x'"):
        read("key,size\r\n" + rows + "k,x\r\n")


def test_oracle_general(read):
    data = struct.pack("<IQIq", 5, 7, 512, 2) + struct.pack("<IQIq", 6, 7, 512, -1)
    key = (7).to_bytes(8, "little")
    assert read(data) == [(5, GET, key, 512, 0), (6, GET, key, 512, 0)]
    with pytest.raises(TraceError, match="record 2 is cut short"):
        read(data[:-1])


def test_twitter(read):
    assert read("Cluster 52\n0,a,b,10,90,1,set,30\n1,c,10,0,1,get,0\n2,c,10,5,1,gets,0\n") == [
        (0, SET, b"a,b", 100, 30),
        (1, GET, b"c", 0, 0),
        (2, GET, b"c", 15, 0),
    ]


def test_meta_columns_go_by_name_and_rows_repeat(read):
    trace = "size,op_count,key,ttl,op,key_size\n80,2,a,0,GET_LEASE,20\n5,1,b,60,SET,20\n"
    assert [request[1:] for request in read(trace)] == [
        (GET, b"a", 100, 0),
        (GET, b"a", 100, 0),
        (SET, b"b", 25, 60),
    ]


@pytest.mark.parametrize("top", ["", "Requests of March\n", "# a comment\n"])
@pytest.mark.parametrize("blank", [" ", "\t", "   "])
def test_time_id_and_size_without_a_header(read, top, blank):
    assert read(top + "1 0 68\n2.5 a7 7454\n3 0 68\n".replace(" ", blank)) == [
        (1, GET, b"0", 68, 0),
        (2.5, GET, b"a7", 7454, 0),
        (3, GET, b"0", 68, 0),
    ]


@pytest.mark.parametrize("key", ["/" * 200, "/**/" * 200, "/**///" * 200])
def test_keys_that_could_be_comments_in_many_ways(read, key):
    assert [request[2] for request in read(f"{key}\n{key}\nb\n")][-2:] == [key.encode(), b"b"]


def test_a_long_cell_that_is_nearly_a_number(read):
    with pytest.raises(TraceError, match="line 2"):
        read(f"time,key\n{'1' * 1_000_000}x,a\n")


def test_a_header_outranks_a_format_that_has_none(read):
    assert [request[2:4] for request in read("id size hits\n1 50 7\n2 60 8\n")] == [
        (b"1", 50),
        (b"2", 60),
    ]


def test_a_deletion_needs_no_size(read):
    assert read(CLEAN.replace("b,0,", "b,,")) == EXPECTED


def test_arc_ranges(read):
    requests = read("10 3 0 0\n11 1 0 1\n")
    assert [request[2] for request in requests] == [b"10", b"11", b"12", b"11"]
    assert {request[3] for request in requests} == {512}


@pytest.mark.parametrize("top", ["", "key\n", "# keys\n", "Keys of March\n"])
def test_one_key_a_line(read, top):
    requests = read(top + 'a\n"b"\n\nc\nd\na\nb\nc\n', object_bytes=300)
    assert b"".join(request[2] for request in requests) == b"abcdabc"
    assert {request[3] for request in requests} == {300}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no requests"),
        (CLEAN + "3,c,100\n", "line 6: expected 4 columns, found 3"),
        (CLEAN + "3,c,-1,get\n", "line 6: size '-1'"),
        (CLEAN + '3,c,"1,000",get\n', "line 6: size '1,000' reads two ways"),
        (CLEAN + "3,c,1,\x1b[2J\n", r"line 6: operation '\\x1b\[2J' is unknown"),
        (CLEAN + "3,,1,get\n", "line 6: the key is empty"),
        (CLEAN + '3,"c,1,get\n', "line 6: a quote"),
        (CLEAN + '3,c"d,"1,get\n', "line 6: a quote"),
        (CLEAN + "nan,c,1,get\n", "line 6: time 'nan'"),
        (CLEAN + "01/02/2024,c,1,get\n", "line 6: .* day or the month first"),
        (CLEAN + "3,1.23457E+17,1,get\n", "line 6: .* rounded by a spreadsheet"),
        ("0,a,1O,5,1,get,0\n1,a,10,5,1,get,0\n", "line 1: key size '1O'"),
        ("0,a,100\n1,b,200\n", "line 1: no column .* is named 'key'"),
        ("1 7 100 5\n2 8 100 3\n", "does not count up"),
        ("9 7 100\n5 8 100\n2 8 100\n", "does not count up as in 'time id size'"),
        ("1 7 100\n2 8\n", "line 2: the size is empty"),
        (CLEAN + "3,c,,get\n", "line 6: the size in column 'size' is empty"),
        (CLEAN + "3,c, ,set\n", "line 6: the size in column 'size' is empty"),
        ("key,Bytes\na,1\nb,\n", "line 3: the size in column 'Bytes' is empty"),
        ("0,a,10,5,1,get,0\n1,a,10,,1,get,0\n", "line 2: the size is empty"),
        ("time,key\n45352.41667,a\n", "line 2: .* seconds or a spreadsheet's date"),
        ("key,size,size\na,1,2\n", "two columns are named 'size'"),
        ("key,size_kb\na,1\n", "'size_kb' may hold the sizes"),
        ('{"key": "a"}\n{"key": "b"}\n', "JSON lines"),
        (bytes(range(256)), "neither text nor"),
        (b"PK\x03\x04abc", "zip archive"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(TraceError, match=message):
        read(content)


def test_a_pipe_can_be_replayed_twice(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_bytes, args=[gzip.compress(CLEAN.encode())])
    writer.start()
    workload = open_workload(pipe)
    writer.join()
    assert requests_of(workload) == requests_of(workload) == EXPECTED


def test_the_real_traces(traces):
    blocks = requests_of(open_workload(traces / "cloudphysics.oracleGeneral.bin"))
    assert (len(blocks), len({request[2] for request in blocks})) == (113_872, 48_974)
    meta = requests_of(open_workload(traces / "meta-kvcache-sample.csv"))
    assert meta[0] == (604038471, GET, b"82131353f9ddc8c6", 48 + 87, 0)
    assert sum(request[1] == DELETE for request in meta) == 3
