"""zStorage: regions on a zoned device, and the metadata that finds them after a restart.

Only one thread at a time writes to the device: whichever holds the engine's turn. Reads come from
any thread and take no lock. docs/format.md describes the bytes.
"""
