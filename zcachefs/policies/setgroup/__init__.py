"""The `setgroup` policy, after Nemo (Yang et al.): tiny objects, each written about once.

Objects gather in DRAM as a set-group, which is written whole into a FIFO pool and never changed.
A lookup reads the groups that may hold its key, newest first, and stops at the first version or
tombstone, or at a page that it cannot read. The price is a bit of index an object for each doubling
of the groups, so a large device wants a large buffer.

`layout=sets` is the paper's, where a lookup asks a filter of each group. The default, `packed`,
departs from it: a group is sorted by hash, so its pages are full without early eviction, and one
index in DRAM covers all the groups, so a lookup costs the same however many there are.
"""
