"""`--metrics`: the statistics for Prometheus.

Its counters start from 0 with each run. The lifetime's fall a little in a crash, and Prometheus
would take that for a start from 0 and count all of them again.
"""

from collections.abc import Iterator

import trio
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily
from prometheus_client.process_collector import ProcessCollector
from prometheus_client.registry import Collector

from zcachefs.cache.namespace import Namespace
from zcachefs.cache.stats import Since
from zcachefs.text.escaping import printable

_COUNTERS = [
    ("hits", "hits", "Lookups that found a value."),
    ("misses", "misses", "Lookups that found none."),
    ("sets", "sets", "Values written."),
    ("deletes", "deletes", "Keys deleted."),
    ("user_written_bytes", "user_bytes_written", "Key and value bytes that clients wrote."),
    ("from_cache_bytes", "bytes_from_cache", "Bytes of an origin that the cache served."),
    ("from_origin_bytes", "bytes_from_origin", "Bytes read from the origin."),
    ("device_reads", "device_reads", "Reads sent to the device."),
    ("device_read_bytes", "device_bytes_read", "Bytes read from the device."),
    ("zone_resets", "zone_resets", "Zones reset."),
    ("read_errors", "read_errors", "Reads that the device failed."),
    ("write_errors", "write_errors", "Writes that the device failed."),
    ("checksum_errors", "checksum_errors", "Reads that failed their checksum."),
]
_LABELLED = [
    ("device_written_bytes", "written", "cause", "Bytes sent to the device."),
    ("departed_objects", "departed", "reason", "Objects that left the cache."),
]
_GAUGES = [
    ("objects", "objects", "Keys held."),
    ("live_bytes", "live_bytes", "Bytes of the records held."),
    ("capacity_bytes", "capacity_bytes", "Bytes that the data zones can hold."),
    ("disk_full", "disk_full", "1 while a full file system keeps the image smaller."),
    ("index_bytes", "index_bytes", "Memory that the index takes."),
    ("write_amplification_ratio", "write_amplification", "Over the cache's life."),
]
_MOST_REQUEST_BYTES = 16384
_PATIENCE_SECONDS = 10


class Metrics(Collector):
    def __init__(self, namespace: Namespace) -> None:
        self._run = Since(namespace)
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def collect(self) -> Iterator[Metric]:
        figures = self._run.statistics()
        labels = {name: printable(figures[name]) for name in ("device", "policy")}
        yield InfoMetricFamily("zcachefs_cache", "Which cache this is.", labels)
        for name, field, meaning in _COUNTERS:
            yield CounterMetricFamily(f"zcachefs_{name}", meaning, figures[field])
        for name, field, label, meaning in _LABELLED:
            family = CounterMetricFamily(f"zcachefs_{name}", meaning, labels=[label])
            for key, value in figures[field].items():
                family.add_metric([key], value)
            yield family
        for name, field, meaning in _GAUGES:
            yield GaugeMetricFamily(f"zcachefs_{name}", meaning, figures[field])
        latency = GaugeMetricFamily(
            "zcachefs_latency_seconds", "Since the start.", labels=["operation", "percentile"]
        )
        for operation, percentiles in figures["latency_seconds"].items():
            for percentile, seconds in percentiles.items():
                latency.add_metric([operation, percentile], seconds)
        yield latency

    async def serve(self, stream: trio.SocketStream) -> None:
        """One HTTP request a connection."""
        with trio.move_on_after(_PATIENCE_SECONDS):
            head = b""
            while b"\n\n" not in head.replace(b"\r", b""):
                data = await stream.receive_some(4096)
                if not data or len(head) > _MOST_REQUEST_BYTES:
                    return
                head += data
            method, target, *_ = *head.split(maxsplit=2), b"", b""
            status, body = "404 Not Found", b"The metrics are at /metrics.\n"
            if method not in (b"GET", b"HEAD"):
                status = "405 Method Not Allowed"
            elif target.partition(b"?")[0] in (b"/", b"/metrics"):
                status = "200 OK"
                body = await trio.to_thread.run_sync(generate_latest, self._registry)
            reply = (
                f"HTTP/1.1 {status}\r\nContent-Type: {CONTENT_TYPE_LATEST}\r\n"
                f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
            )
            await stream.send_all(reply.encode() + (b"" if method == b"HEAD" else body))
