"""The cache: keys in directories, TTLs, chunked values, open files, barriers and statistics.

Fronts get a `Namespace` from `opening.open_cache`, and know nothing below it.
"""

from zcachefs.policies.records import Record

__all__ = ["Record"]
