"""`Cache`: opening and closing."""

import os
from collections.abc import Mapping
from datetime import timedelta
from typing import Self

from zcachefs.api.directory import Directory
from zcachefs.api.remote import open_remote
from zcachefs.errors import UsageError
from zcachefs.service.mountpoints import cache_at


class Cache(Directory):
    """A cache on an image file or a block device, made if `path` does not exist yet.

    `size`, `zone_size`, `zone_capacity`, `policy` and `options` are fixed when the cache is made;
    given for an existing one, they must agree with it. `ram` bounds the buffers, and a barrier is
    made every `sync_interval` seconds (0 for never). `admission`, `write_budget` and `direct` are
    as the flags of those names. Safe to share between threads.

    With `shared`, any number of processes may have it, forked or not. It joins the mount or service
    that owns the cache, or else starts one; `path` may then also be a mountpoint.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        size: int | str | None = None,
        zone_size: int | str | None = None,
        zone_capacity: int | str | None = None,
        policy: str | None = None,
        options: Mapping[str, object] | None = None,
        ram: int | str = "256M",
        sync_interval: float | str | timedelta = 1.0,
        admission: str = "all",
        write_budget: str | None = None,
        direct: bool = False,
        shared: bool = False,
    ) -> None:
        if not isinstance(options or {}, Mapping):
            raise TypeError(f"options is a dict, not {type(options).__name__}")
        if "\0" in (device := os.fsdecode(path)):
            raise UsageError(f"path {device!r} has a zero byte in it")
        arguments = {
            "size": size,
            "zone_size": zone_size,
            "zone_capacity": zone_capacity,
            "policy": policy,
            "options": options,
            "ram": ram,
            "sync_interval": sync_interval,
            "admission": admission,
            "write_budget": write_budget,
            "direct": bool(direct),
        }
        if shared:
            super().__init__(open_remote(cache_at(device), arguments))
        else:
            from zcachefs.api.local import open_local

            super().__init__(open_local(device, arguments))

    def close(self) -> None:
        """Write everything out and unlock the device; if it is shared, leave it to the service.

        Harmless to repeat. It is done for you when nothing refers to the cache any more, and when
        the process ends.
        """
        self._backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


DEFAULTS: Mapping[str, object] = Cache.__init__.__kwdefaults__ or {}
