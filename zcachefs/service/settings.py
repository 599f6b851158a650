"""What a service is asked to do."""

from dataclasses import dataclass, field

from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.service.addresses import Address


@dataclass(frozen=True)
class ServiceOptions:
    device: str
    wanted: FormatOptions = field(repr=False)
    run: RunOptions
    mountpoint: str | None = None
    mount_options: tuple[str, ...] = ()
    memcached: tuple[Address, ...] = ()
    metrics: tuple[Address, ...] = ()
    nbd: tuple[Address, ...] = ()
    socket_mode: int = 0o600
    origin: str | None = None
    """With `nbd` a disk or an NBD URI, and otherwise the directory behind the mount."""
    origin_id: str | None = None
    sequential_cutoff_bytes: int | None = None
    """None is the default, and 0 is none."""
    revalidate_seconds: float = 0
    read_only: bool = False
    write_around: bool = False
    discard_cached: bool = False
    on_demand: bool = field(default=False, repr=False)
    """Started for `Cache(shared=True)`: it stops once deserted, or when another takes over."""

    @property
    def fingerprint(self) -> str:
        """Equal for two requests to run the same service, format options aside."""
        return repr(self)
