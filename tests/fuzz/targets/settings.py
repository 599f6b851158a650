"""What people write: a configuration file, fstab's options, a generator's settings and a TTL."""

import os
from contextlib import suppress
from pathlib import Path

from pyfuse3 import FUSEError

from tests.fuzz.targets import chosen
from zcachefs.cache.opening import vet_format
from zcachefs.cli import flags
from zcachefs.cli.config import read_config
from zcachefs.cli.fstab import parse_mount_options
from zcachefs.errors import UsageError
from zcachefs.fuse import ttl
from zcachefs.limits import MAX_TTL_MS
from zcachefs.replay import generated
from zcachefs.service.addresses import Address

_FILES = [
    b'device = "~/a.img"\nsize = "1.5G"\nzone_size = 1048576\nzone-capacity = "768K"\nttl = 1.5\n',
    b'policy = "hierarchical"\ndirect = true\n[set]\nop = "5%"\nthreshold = 2\nnest = "on"\n',
    b'admission = "random:0.5"\nwrite-budget = "50M/s"\nsync-interval = "250ms"\nram = "64M"\n',
    b'origin = "nbd+unix:///?socket=a"\nnbd = "unix:b"\nmetrics = "[::1]:9"\nsocket-mode = "660"\n',
]
_OPTIONS = [
    b"ro,noatime,x-systemd.a=1,size=4G,policy=setgroup,set=layout=sets,set=delay=100,memcached=9",
    b"revalidate=10m,sequential_cutoff=4M,write-budget=3dwpd,admission=second-chance",
]


class Settings:
    choice_bytes = 1

    def __init__(self, scratch):
        self._path = Path(scratch, "config.toml")
        cases = [
            *((self._file, each) for each in _FILES),
            *((_mount_options, each) for each in _OPTIONS),
            (_zipf, b"keys=5k,alpha=0.9,size=100-4K,sets=0.1,deletes=0.1,requests=1e3"),
            (_unique, b"size=250,rereads=0.5,window=1_000"),
            (_ttl, b"1.5h\0"),
        ]
        self._readers = [read for read, _ in cases]
        self.seeds = [bytes([number]) + seed for number, (_, seed) in enumerate(cases)]

    def __call__(self, data):
        read, text = chosen(self._readers, data)
        with suppress(*() if data in self.seeds else [UsageError]):
            read(text)

    def _file(self, data):
        self._path.write_bytes(data)
        _interpret(read_config(str(self._path)))


def _interpret(values):
    for name in {"memcached", "metrics", "nbd"} & values.keys():
        for text in values[name]:
            Address.parse(text, name)
    for parse in flags.run_options, flags.revalidate_seconds, flags.sequential_cutoff_bytes:
        parse(values)
    vet_format(flags.format_options(values))


def _argument(data):
    return os.fsdecode(data.replace(b"\0", b""))


def _mount_options(data):
    _interpret(parse_mount_options([_argument(data)]))


def _zipf(data):
    next(generated.zipf("zipf", _argument(data), None, 1).batches())


def _unique(data):
    next(generated.unique("unique", _argument(data), None, 1).batches())


def _ttl(data):
    with suppress(FUSEError):
        assert 0 <= ttl.parse_ms(data) <= MAX_TTL_MS
