# store.py is compiled because a write runs through it: see zcachefs/concurrency/blocking.pyx.
