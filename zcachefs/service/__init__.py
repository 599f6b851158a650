"""A running cache: its fronts on one event loop, the control socket, and life under an init.

| modules | job |
| --- | --- |
| `settings`, `assembly`, `runner` | what to run, putting that together, and running it |
| `addresses`, `connections`, `metrics` | listening, accepting, and Prometheus |
| `disk_access` | who may use the NBD export |
| `control`, `client`, `pulse` | the two ends of the control socket, and telling a frozen service |
| `joining`, `on_demand` | the service that `Cache(shared=True)` finds or starts |
| `mounts`, `hangs` | mounting, and ending a mount whose origin hangs |
| `mountpoints` | the cache that a mountpoint names |
| `daemon`, `logs`, `notify` | going into the background, and systemd |
"""
