"""stats, zones, top, check and the metrics."""

import json
import os
import socket
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.running import COMMAND, free_port, refusal, stats_of, zcachefs
from tests.tools import run
from zcachefs import Cache
from zcachefs.cli import stats


@pytest.fixture
def image(tmp_path):
    path = tmp_path / "odd\x1b[31m\nname.img"
    with Cache(path, size="16M", zone_size="512K") as cache:
        for number in range(400):
            cache.set(f"key{number}", b"value" * 10_000)
        cache.get("key0"), cache.get("key399")
    return path


def test_a_stopped_cache_shows_its_lifetime_and_is_not_written(image):
    before = image.read_bytes()
    figures = stats_of(image)
    assert (figures["hits"], figures["misses"], figures["sets"]) == (1, 1, 400)
    assert figures["device_bytes_written"] == sum(figures["written"].values())
    text = zcachefs("stats", image, "--rating", "3") + zcachefs("top", image, "--interval=0")
    assert "50.0% (1 hit, 1 miss)" in text
    assert "\x1b" not in text
    assert len(json.loads(zcachefs("zones", image, "--json"))) == 32
    assert "++++" in zcachefs("zones", image)
    assert "is sound" in zcachefs("check", image)
    assert image.read_bytes() == before


def test_a_new_cache_shows_no_ratio_that_means_nothing(tmp_path):
    with Cache(tmp_path / "c", size="1G") as cache:
        cache.set("key", b"value")
    shown = {
        line[:21].strip(): line[21:] for line in zcachefs("stats", tmp_path / "c").splitlines()
    }
    assert shown["holds"].startswith("1 object, ")
    assert shown["clients wrote"] == "8 B in 1 value"
    assert shown["index"].endswith(" KiB")
    assert shown["hit ratio"] == "no lookups yet"
    assert shown["write amplification"] == "shown once clients have written 1 MiB"
    assert shown["drive writes a day"] == "shown once it has run for 1 h"
    assert shown["errors"] == "none"
    assert ": 1 object, " in zcachefs("check", tmp_path / "c")


@pytest.mark.parametrize(
    ("figures", "label", "ending"),
    [
        ({"objects": 10_000, "index_bytes": 22_000}, "index", ", 17.6 bits an object"),
        ({"objects": 10_000, "index_bytes": 300_000}, "index", ", 30 bytes an object"),
        ({"objects": 10_000, "index_bytes": 2048, "live_bytes": 9}, "index", "2 KiB"),
        ({"write_amplification": 1.234}, "write amplification", "1.23"),
        ({"drive_writes_per_day": 1.5}, "drive writes a day", "rated 3 lasts 10 years"),
        ({"drive_writes_per_day": 150}, "drive writes a day", "lasts 36 days"),
        ({"drive_writes_per_day": 0.0}, "drive writes a day", "lasts over 100 years"),
    ],
)
def test_a_cache_in_use_shows_its_ratios(image, figures, label, ending):
    with Cache(image) as cache:
        figures = cache.stats() | {"running_seconds": 7200} | figures
    assert dict(stats.rows(figures, 3))[label].endswith(ending)


def test_colour_is_for_terminals_that_want_it(image):
    def in_terminal(**variables):
        environment = {"TERM": "xterm", "IMAGE": str(image), "PATH": os.environ["PATH"]}
        return run(
            "script", "-qc", f'{COMMAND} zones "$IMAGE"', "/dev/null", env=environment | variables
        )

    assert "\x1b[36m" in in_terminal()
    assert "\x1b[36m" not in in_terminal(NO_COLOR="1")


def test_three_thousand_zones_fit_a_screen(tmp_path):
    zcachefs("format", tmp_path / "c.img", "--size=3000M", "--zone-size=1M")
    assert len(zcachefs("zones", tmp_path / "c.img").splitlines()) < 55


def test_check_says_what_damage_costs(image):
    image.write_bytes(image.read_bytes().replace(b"valuevalue", b"valuevaluE", 1))
    assert "may be misses" in run("sh", "-c", f'! {COMMAND} check "$0"', image)
    assert "cannot open" in refusal("check", image.parent / "absent")


def test_metrics_count_from_the_start_of_the_run(services, image):
    port = free_port()
    services.serve("--metrics", port, device=image)
    zcachefs("put", image, "key", input="value")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}/metrics") as reply:
        families = text_string_to_metric_families(reply.read().decode())
    samples = {sample.name: sample for family in families for sample in family.samples}
    assert samples["zcachefs_sets_total"].value == 1
    assert stats_of(image)["sets"] == 401
    assert samples["zcachefs_cache_info"].labels["device"].isprintable()


def test_systemd_is_told_of_readiness_life_and_the_stop(services, tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as init:
        init.bind(f"\0{tmp_path}")
        monkeypatch.setenv("NOTIFY_SOCKET", f"@{tmp_path}")
        monkeypatch.setenv("WATCHDOG_USEC", "600000000")
        service = services.serve()
        assert {init.recv(99), init.recv(99)} == {b"WATCHDOG=1", b"READY=1"}
        service.stop()
        assert init.recv(99) == b"STOPPING=1"
