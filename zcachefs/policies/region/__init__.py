"""The region store, after Z-CacheLib (Yang et al.): a log of regions with an exact index.

Records are packed into regions in the order in which they come. The collector drops a zone's
regions instead of moving them (zDrop), so each byte is written about once. The price is DRAM: 24
bytes of index an object.

By default eviction departs from the paper, which ranks regions by recency. It ranks zones by the
hits that their records promise: `reuse` gathers the evidence, `forecast` weighs it, `adaptive`
chooses, and `reclaiming` carries that out. Under the paper's evictions, with all regions in vOP, GC
weighs a zone's valid bytes by how recently they were used, in place of a separate eviction list.
Under all of them, while the store is mostly garbage, GC keeps the live objects, since a cache that
is not full should not lose any.
"""
