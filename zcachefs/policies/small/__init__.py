"""The parts that the small-object stores share. It is no policy itself.

`store` is their base class. Records wait in the *batches* of `buffers`, and go to the device as
`runs` of `pages`. With no exact index, `voids` keeps old versions away, and `census` estimates how
many objects are left.
"""
