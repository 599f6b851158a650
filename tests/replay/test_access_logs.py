import pytest

from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.replay.driver import replay
from zcachefs.replay.requests import DELETE, GET, LOOKUP, TraceError
from zcachefs.text.units import MIB


def line(request="GET /a HTTP/1.1", answer="200 98", who="192.0.2.1 - -", rest=""):
    return f'{who} [31/Jan/2024:12:00:05 +0100] "{request}" {answer}{rest}\n'


@pytest.mark.parametrize(
    "entry",
    [
        line(),
        line(rest=' "https://example.org/" "Agent \\"7\\" (X; Y)"'),
        line(rest=' "-" "Agent" "198.51.100.7" 0.003'),
        line("GET /a"),
        line(who="2001:db8::1 - -"),
        line(who="[2001:db8::1] - -"),
        line(who="client.example.org ident Ann"),
        line(who="192.0.2.1 - Ann Lee"),
        line(who="192.0.2.1, 2001:db8::1, 192.0.2.3 - -"),
        line().replace("12:00:05 +0100", "06:00:05 -0500"),
    ],
)
def test_the_forms_of_one_line_give_one_request(read, entry):
    assert read(entry) == [(1706698805, GET, b"/a", 100, 0)]


def test_the_key_is_the_virtual_host_and_the_whole_target(read):
    log = line(who="One.example:443 ::1 - -") + line(who="two.example 192.0.2.1 - ann")
    log += line("GET /a?b=1 HTTP/2.0") + line('GET /\\" 200 1 \\" HTTP/1.1') + line('GET /"c d"')
    assert [each[2] for each in read(log)] == [
        b"one.example:443/a",
        b"two.example/a",
        b"/a?b=1",
        b'/\\" 200 1 \\"',
        b'/"c d"',
    ]


@pytest.mark.parametrize(
    ("method", "answer", "expected"),
    [
        ("GET", "200 -", [(GET, 2)]),
        ("GET", "304 -", [(LOOKUP, 0)]),
        ("GET", "206 50", [(LOOKUP, 50)]),
        ("HEAD", "200 -", [(LOOKUP, 0)]),
        ("POST", "302 9", [(DELETE, 9)]),
        ("PUT", "403 9", []),
        ("GET", "404 9", []),
        ("GET", "301 9", []),
        ("OPTIONS", "200 9", []),
    ],
)
def test_the_method_and_the_status_decide_the_operation(read, method, answer, expected):
    assert [(each[1], each[3]) for each in read(line(f"{method} /a", answer))] == expected


def test_a_partial_answer_can_hit_but_stores_nothing(opened):
    answers = "206 10", "304 -", "200 98", "206 10", "304 -"
    workload = opened("".join(line(answer=answer) for answer in answers))
    figures = replay(workload, FormatOptions(16 * MIB), RunOptions(MIB))
    assert (figures.hits, figures.misses, figures.user_bytes_written) == (2, 3, 100)
    assert figures.byte_hit_ratio == 10 / 120


def test_junk_is_left_out_and_counted(opened):
    junk = ["-", "", "\\x16\\x03\\x01", "\x03\x00\x00"]
    log = (
        "".join(line(each, "400 0") for each in junk) + line(answer="404 9") + line() + line()[:40]
    )
    workload = opened(log)
    for _ in range(2):
        assert sum(map(len, workload.batches())) == 1
        assert workload.describe_left_out() == (
            "rows left out: 4 with no HTTP request, 1 with status 404, 1 not in the log's format"
        )


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (line() * 30 + "GET /a 200\n" * 9, "line 34: 'GET /a 200' is not in the common or"),
        (line(who="Jan 31 web nginx: 192.0.2.1 - -"), "line 1: .* remove the prefix"),
        (line().replace("Jan", "Foo"), "line 1: time '31/Foo/2024:12:00'"),
        (
            line(rest=' "-" "-" one.example') + line(rest=' "-" "-" two.example'),
            "line 2: the added field 'two.example' may name the virtual host",
        ),
    ],
)
def test_what_cannot_be_read_is_named(read, log, message):
    with pytest.raises(TraceError, match=message):
        read(log)
