"""Replays a trace or a generated workload through the real engine, as a look-aside client.

`workloads.open_workload` turns a path or a description into requests, and `driver.replay` plays
them against a temporary cache and returns the figures. Memory does not grow with the trace.

| modules | job |
| --- | --- |
| `workloads`, `requests` | what was asked for, as requests |
| `traces`, `source`, `lines`, `layout`, `rows`, `cells` | reading trace files |
| `generated`, `cachebench`, `sampler`, `mixing` | drawing requests at random |
| `driver`, `player`, `values` | playing them, and checking every hit |
| `meter`, `figures`, `plot`, `planning` | what was measured, and what follows from it |
"""
