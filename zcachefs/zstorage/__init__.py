"""zStorage: regions on a zoned device, and the metadata that finds them after a restart.

Only one thread at a time writes to the device: whichever holds the engine's turn. Reads come from
any thread and take no lock. docs/format.md describes the bytes. From the top:

- `storage` has the regions, `zmap` their places, and `zones` what each zone is used for.
- `journal` writes barriers and checkpoints to the `metalog`, and `recovery` reads them back.
- `device` keeps a drive's rules for its back ends, `emulated` and `zoned`; `attach` picks one.
- `medium` is the file or block device under either.
"""
