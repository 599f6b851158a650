"""The layouts of the public collections. The rows are made up, after their descriptions."""

import struct

import pytest

from zcachefs.replay.requests import DELETE, GET, LOOKUP, SET, TraceError

# For each: the header, rows that span two seconds, and the operation, key, size and TTL.
SAMPLES = {
    "MSR": (
        "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime",
        "128166372000000000,web,0,Write,8192,8192,900\n128166372020000000,web,1,Read,8192,512,40",
        [
            (SET, b"web\x000\x002", 4096, 0),
            (SET, b"web\x000\x003", 4096, 0),
            (GET, b"web\x001\x002", 4096, 0),
        ],
    ),
    "Alibaba": (
        "device_id,opcode,offset,length,timestamp",
        "7,W,4096,4096,1577808000000000\n8,R,4096,4096,1577808002000000",
        [(SET, b"7\x001", 4096, 0), (GET, b"8\x001", 4096, 0)],
    ),
    "CloudPhysics": (
        "version,time,op,size,lbn",
        "1,500,2a,4096,15\n1,501,12,36,0\n1,502,88,512,16",
        [(SET, b"1", 4096, 0), (SET, b"2", 4096, 0), (GET, b"2", 4096, 0)],
    ),
    "CloudPhysics in bytes": (
        "timestamp,lbn,len,cmd,ver",
        "5000000,8,4096,42,256\n7000000,16,512,40,256",
        [(SET, b"1", 4096, 0), (GET, b"2", 4096, 0)],
    ),
    "CloudPhysics in sectors": (
        "timestamp,lbn,len,cmd,ver",
        "5000000,8,16,42,256\n7000000,16,1,40,256",
        [(SET, b"1", 4096, 0), (SET, b"2", 4096, 0), (GET, b"2", 4096, 0)],
    ),
    "Meta's keys, untimed": (
        "key,op,size,op_count,key_size",
        "17,GET,80,2,20\n18,SET,5,1,20",
        [(GET, b"17", 100, 0), (GET, b"17", 100, 0), (SET, b"18", 25, 0)],
    ),
    "Meta's keys with TTLs, untimed": (
        "key,op,size,op_count,key_size,ttl",
        "17,GET,0,1,20,0\n17,SET,5,1,20,60",
        [(GET, b"17", 0, 0), (SET, b"17", 25, 60)],
    ),
    "Meta's keys with times": (
        "op_time,key,key_size,op,op_count,size,cache_hits,ttl",
        "600,af,20,SET_LEASE,1,5,0,60\n602,af,20,DELETE,1,0,0,0",
        [(SET, b"af", 25, 60), (DELETE, b"af", 20, 0)],
    ),
    "Meta's keys with use cases": (
        "op_time,key,key_size,op,op_count,size,cache_hits,ttl,usecase,sub_usecase",
        "600,af,20,GET,1,5,1,0,31,32\n602,b0,20,GET_LEASE,1,0,0,0,33,34",
        [(GET, b"af", 25, 0), (GET, b"b0", 0, 0)],
    ),
    "Meta's CDN": (
        "timestamp,cacheKey,OpType,objectSize,responseSize,responseHeaderSize,rangeStart,rangeEnd,"
        "TTL,SamplingRate,cache_hit,item_value,RequestHandler,cdn_content_type_id,vip_type",
        "1678000000000,a1,1,900,1200,300,-1,-1,60,50,0,0,3,-,1\n"
        "1678000001000,b2,1,-1,800,300,-1,-1,60,50,0,1,3,9,1\n"
        "1678000001000,-,1,900,1200,300,-1,-1,60,50,0,1,3,9,1\n"
        "1678000002000,a1,1,900,300,300,-1,-1,60,50,1,0,3,-,1",
        [(GET, b"a1", 900, 60), (GET, b"b2", 500, 60), (LOOKUP, b"a1", 900, 60)],
    ),
    "Meta's block storage": (
        "op_time,block_id,block_id_size,io_size,io_offset,user_name,user_namespace,op_name,"
        "op_count,host_name,rs_shard_id",
        "1700000000,c4,40,4096,0,5,1,putChunk.Permanent,1,77,3\n"
        "1700000002,c4,40,100,8200,6,1,getChunkData.NotInitialized,2,78,4",
        [(SET, b"3\0c4\x000", 4096, 0), *[(GET, b"4\0c4\x002", 4096, 0)] * 2],
    ),
    "Wikimedia's uploads": (
        "relative_unix\thashed_path_query\timage_type\tresponse_size\ttime_firstbyte",
        "0\t-71\tjpeg\t900\t1.5E-4\n2\t71\tsvg+xml\t30\t0.25",
        [(GET, b"-71", 900, 0), (GET, b"71", 30, 0)],
    ),
    "Wikimedia's text": (
        "relative_unix\thashed_host_path_query\tresponse_size\ttime_firstbyte",
        "0\t71\t900\t1.5E-4\n2\t-71\t30\t0.25",
        [(GET, b"71", 900, 0), (GET, b"-71", 30, 0)],
    ),
}


@pytest.mark.parametrize("has_header", [True, False])
@pytest.mark.parametrize("name", SAMPLES)
def test_a_published_layout_is_read_as_described(read, name, has_header):
    header, rows, expected = SAMPLES[name]
    requests = read(f"{header}\n" * has_header + rows)
    assert [each[1:5] for each in requests] == expected
    seconds = 0 if "untimed" in name else 2
    assert requests[-1][0] - requests[0][0] == pytest.approx(seconds, abs=1e-3)


def vscsi(version, opcode, length, sector, microseconds):
    if version == 1:
        return struct.pack("<IIIHHQQ", 9, length, 1, opcode, 0x100, sector, microseconds)
    return struct.pack("<HHIIIQQQ", opcode, 0x200, 9, length, 1, sector, microseconds, 70)


@pytest.mark.parametrize("version", [1, 2])
def test_vscsi_records_are_ranges_with_opcodes(read, version):
    rows = (0x2A, 4096, 15, 10**6), (0x35, 0, 0, 10**6), (0x28, 512, 16, 3 * 10**6)
    data = b"".join(vscsi(version, *row) for row in rows)
    assert read(data) == [
        (1, SET, b"1", 4096, 0, 3584, 4096),
        (1, SET, b"2", 4096, 0, 0, 3584),
        (3, GET, b"2", 4096, 0, 0, 512),
    ]
    with pytest.raises(TraceError, match="record 3 is cut short"):
        read(data[:-1])
    with pytest.raises(TraceError, match="record 4: a length of 4 GiB"):
        read(data + vscsi(version, 0x28, 2**32 - 1, 0, 0))
