"""A running cache: its fronts on one event loop, the control socket, and life under an init.

| modules | job |
| --- | --- |
| `settings`, `assembly`, `runner` | what to run, putting that together, and running it |
| `addresses`, `connections`, `metrics` | listening, accepting, and Prometheus |
| `control`, `client` | the two ends of the control socket |
| `joining`, `on_demand` | the service that `Cache(shared=True)` finds or starts |
| `mounts`, `hangs` | mountpoints, and ending a mount whose origin hangs |
| `daemon`, `logs`, `notify` | going into the background, and systemd |
"""
