"""Replays a trace or a generated workload through the real engine, as a look-aside client.

`workloads.open_workload` turns a path or a description into requests, and `driver.replay` plays
them against a temporary cache and returns the figures. Memory does not grow with the trace.

| modules | job |
| --- | --- |
| `workloads`, `requests` | what was asked for, as requests |
| `traces`, `source`, `lines` | opening a trace file, and telling its format |
| `layout`, `columns`, `names`, `published` | what the columns of a table mean |
| `rows`, `cells`, `access_logs`, `records` | reading tables, web servers' logs and binary traces |
| `operations`, `ranges` | what a row's operation and its byte range mean to a cache |
| `generated`, `cachebench`, `sampler`, `mixing` | drawing requests at random |
| `driver`, `player`, `values` | playing them, and checking every hit |
| `meter`, `figures`, `plot` | what was measured |
| `survey`, `trial`, `planning` | a small replay that stands for a large cache, and what it costs |
"""
