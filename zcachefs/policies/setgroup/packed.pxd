# packed.py is compiled because a write runs through it: see zcachefs/blocking.pyx.
