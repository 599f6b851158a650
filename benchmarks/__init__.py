"""The benchmarks. `scripts/benchmark NAME` runs one; docs/benchmarks.md has the method."""
