"""The `setgroup` policy, after Nemo (Yang et al.): tiny objects at a few bits of DRAM each.

Objects gather in DRAM as a set-group, which is written whole into a FIFO pool and never changed.
A lookup asks the groups' filters, newest first, and stops at the first version or tombstone, or at
a page that it cannot read. Each byte is written about once; the price is a lookup whose cost grows
with the number of groups.

`layout=sets` is the paper's. The default, `packed`, departs from it: a group is sorted by hash, so
its pages are full without early eviction, and it has one ribbon filter that stays in DRAM, so a
lookup reads no index page.
"""
