"""The cache: keys in directories, TTLs, chunked values, open files, barriers and statistics.

Fronts get a `Namespace` from `opening.open_cache`, and know nothing below it. From the top:

- `keyspace`, `streams` and `copies` build on a `Namespace` what several fronts need.
- `namespace`, `folders` and `values` are its three parts.
- `naming`, `open_files`, `files` and `contents` are its files; `directories` is their tree.
- `keys` stores a record under a name, and `chunks` the parts of a large value.
- `engine` joins the stores to the device, and `scheduler` decides what is written when.
"""

from zcachefs.policies.records import Record

__all__ = ["Record"]
