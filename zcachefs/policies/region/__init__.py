"""The region store, after Z-CacheLib (Yang et al.): a log of regions with an exact index.

Records are packed into regions in the order in which they come. Regions, not objects, are what is
evicted, and under zDrop the collector drops a zone's regions instead of moving them, so each byte
is written about once. The price is DRAM: 24 bytes of index an object.

Departures from the paper: with all regions in vOP, GC weighs a zone's valid bytes by how recently
they were used, in place of a separate eviction list; and while the store is mostly garbage, GC
keeps the few live objects, since a cache that is not full should not lose any.
"""
