"""Tells the kernel that lookups and listings of one directory may run side by side.

Otherwise a slow listing holds up every lookup in its directory. That is a flag in the answer to the
kernel's first request, as is the most reads that it sends ahead, and pyfuse3 can set neither. So
for that one request libfuse talks to a socket in the place of its descriptor, and we pass both
messages on. linux/fuse.h has their layout.
"""

import os
import socket
import struct

_PARALLEL_DIROPS = 1 << 18
_FLAGS = struct.Struct("=I")
_LIMITS = struct.Struct("=HH")
_OFFERED_AT, _TAKEN_AT, _LIMITS_AT = 52, 28, 32
_BUFFER_BYTES = 1 << 16


class Greeting:
    def __init__(self, fd: int) -> None:
        """The first request must be waiting. libfuse may read and answer it from now on."""
        request = os.read(fd, _BUFFER_BYTES)
        self._offered: int = _FLAGS.unpack_from(request, _OFFERED_AT)[0]
        self._fd, self._kernel = fd, os.dup(fd)
        self._ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._ours.send(request)
            os.dup2(theirs.fileno(), fd, inheritable=False)

    def finish(self, most_background: int) -> None:
        """Once it has answered. With 0 the kernel keeps its own limit."""
        with self._ours:
            answer = bytearray(self._ours.recv(_BUFFER_BYTES, socket.MSG_DONTWAIT))
        os.dup2(self._kernel, self._fd, inheritable=False)
        os.close(self._kernel)
        if len(answer) > _TAKEN_AT:  # Or it is an error.
            [taken] = _FLAGS.unpack_from(answer, _TAKEN_AT)
            _FLAGS.pack_into(answer, _TAKEN_AT, taken | self._offered & _PARALLEL_DIROPS)
            _LIMITS.pack_into(answer, _LIMITS_AT, most_background, most_background)
        os.write(self._fd, answer)
