# Types for compiling listing.py, which every listed file passes through.

cimport cython

from zcachefs.cache.keys cimport Keys
from zcachefs.policies.records cimport Record


cpdef bint is_file_name(bytes name)

@cython.locals(keys=Keys, record=Record, found=dict, listed=list)
cpdef tuple batch(files, folder, start, count)
