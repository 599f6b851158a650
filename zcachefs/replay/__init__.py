"""Replays a trace or a generated workload through the real engine, as a look-aside client.

`workloads.open_workload` turns a path or a description into requests, and `driver.replay` plays
them against a temporary cache and returns the figures. Memory does not grow with the trace.
"""
