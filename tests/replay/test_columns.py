"""A column that could change the figures is used, or refused by name."""

import pytest

from zcachefs.replay.requests import DELETE, GET, LOOKUP, SET, TraceError
from zcachefs.replay.workloads import parse_renames


@pytest.mark.parametrize(
    ("name", "write", "fetch"),
    [
        ("opcode", "W", "R"),
        ("IOType", "Write", "Read"),
        ("is_write", "1", "0"),
        ("is_read", "false", "true"),
        ("anything", "write", "read"),
        ("rwbs", "WS", "RA"),
        ("cmd", "0x2A", "0x28"),
        ("cmd", "42", "40"),
    ],
)
def test_operations_are_found_under_any_name(read, name, write, fetch):
    requests = read(f"{name},offset,size\n{write},0,4096\n{fetch},0,4096\n")
    assert [each[1] for each in requests] == [SET, GET]


@pytest.mark.parametrize("name", ["bucket", "namespace", "vhost", "uri_query", "offset"])
def test_what_goes_with_a_key_tells_objects_apart(read, name):
    first, second, third = (each[2] for each in read(f"key,{name}\na,1\na,2\na,1\n"))
    assert first == third != second


def test_a_status_decides_what_a_row_is(read):
    rows = "/a,GET,200,9\n/a,GET,304,-\n/b,GET,404,7\n/a,POST,204,0\n/a,PUT,500,3\n/a,HEAD,200,0\n"
    assert [each[1:4] for each in read("url,method,status,bytes\n" + rows)] == [
        (GET, b"/a", 9),
        (LOOKUP, b"/a", 0),
        (DELETE, b"/a", 0),
        (LOOKUP, b"/a", 0),
    ]


def test_names_with_blanks_are_not_split_in_a_file_of_tabs(read):
    [request] = read("Object ID\tResponse size\tResponse time\na\t100\t7\n")
    assert request[2:4] == (b"a", 100)


def test_a_date_goes_with_its_time_of_day(read):
    first, second = read("date,time,key,ttl_ms\n2024-01-31,23:59:30,a,500\n2024-02-01,00:00:32,a,0")
    assert (second[0] - first[0], first[4]) == (62, 0.5)


def test_columns_that_cannot_change_the_figures_are_passed_over(read):
    header = ",key,latency_ms,Client IP,kind,result\n"
    rows = "0,a,1.5,192.0.2.1,image,MISS\n1,b,2,192.0.2.2,video,MISS\n2,a,3,192.0.2.3,image,HIT\n"
    assert [each[2] for each in read(header + rows)] == [b"a", b"b", b"a"]


@pytest.mark.parametrize(
    ("trace", "message"),
    [
        ("key,count\na,3\n", "'count' could change the figures; give --column count=ROLE or"),
        ("key,expires\na,2024-01-31\n", "'expires' could change"),
        ("key,cacheable\na,false\n", "'cacheable' could change"),
        ("key,Cache Control\na,no-store\nb,public\n", "--column 'Cache Control=ignore'"),
        ("key,size,bytes\na,1,2\n", "'bytes' could change"),
        ("key,op,kind\na,get,write\n", "'kind' may hold the operations"),
        ("key,zone\na,east\nb,west\na,west\n", "line 4: column 'zone' may tell apart"),
        ("url,host\n/a,one\n/a,two\n", "line 3: column 'host' may tell apart"),
        ("pool,offset,size\nx,0,8192\ny,4096,512\n", "line 3: column 'pool' may tell apart"),
        ("offset,size,IOType\n0,512,1\n", "line 2: operation '1' is unknown.* 'is_write'"),
        ("disk,dir,start,count,ns\n0,R,8,8,1\n", "line 1: no column .* is named 'key'"),
        ("0,17,4096,0.5\n1,18,4096,0.5\n", "line 1: no column .* is named 'key'"),
        ("5,0,64,40,1\n" + "6,0,72,16,1\n" * 3, "line 1: no column .* is named 'key'"),
        ("5,R,1000,8,77\n6,R,1008,16,78\n", "'length' may count sectors or bytes"),
        ("disk,offset,size\n1,0,512\n,0,512\n", "line 3: the volume in column 'disk' is empty"),
    ],
)
def test_a_doubtful_column_is_refused_by_name(read, trace, message):
    with pytest.raises(TraceError, match=message):
        read(trace)


def test_a_column_that_differs_only_far_down_is_refused_there(read):
    rows = "".join(f"key{number},east\n" for number in range(10_000))
    with pytest.raises(TraceError, match="line 10002: column 'zone'"):
        read(f"key,zone\n{rows}key9999,west\n")


def test_the_user_can_say_what_a_column_holds(read):
    renames = parse_renames(["dir=is_write", "Start=sector", "count=sectors", "weight=ignore"])
    requests = read("dir,start,count,weight\n1,8,16,5\n", renames=renames)
    assert [each[1:3] for each in requests] == [(SET, b"1"), (SET, b"2")]
    with pytest.raises(TraceError, match="--column names 'dir', but there is no such column"):
        read("key,size\na,1\n", renames=renames)
    with pytest.raises(TraceError, match="--column needs a header"):
        read("a\nb\n", renames=renames)
    with pytest.raises(TraceError, match="'a=b' is not NAME=ROLE"):
        parse_renames(["a=b"])
