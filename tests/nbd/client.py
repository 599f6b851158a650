"""The least of an NBD client, which can also say what real ones will not."""

import socket
import struct

READ, WRITE, DISCONNECT, FLUSH, TRIM, CACHE, WRITE_ZEROES, BLOCK_STATUS = range(8)
NO_HOLE, FAST_ZERO = 2, 16


class Client:
    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(str(path))
        self._take(18)
        self.socket.sendall(struct.pack(">I8sII", 1, b"IHAVEOPT", 1, 0))
        self.size_bytes = int.from_bytes(self._take(134)[:8])
        self._reads = {}
        self._cookie = 0

    def send(self, kind, offset, length=0, data=b"", flags=0):
        self._cookie += 1
        self._reads[self._cookie] = length * (kind == READ)
        head = struct.pack(
            ">IHHQQI", 0x25609513, flags, kind, self._cookie, offset, length or len(data)
        )
        self.socket.sendall(head + data)

    def receive(self):
        """The error number, or what was read."""
        _, error, cookie = struct.unpack(">IIQ", self._take(16))
        length = self._reads.pop(cookie)
        return error or self._take(length)

    def ask(self, *request, **keywords):
        self.send(*request, **keywords)
        return self.receive()

    def read_all(self):
        """Backwards, so that it is no scan."""
        starts = range(0, self.size_bytes, 1 << 20)[::-1]
        parts = [self.ask(READ, at, min(1 << 20, self.size_bytes - at)) for at in starts]
        return b"".join(parts[::-1])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def _take(self, length):
        data = bytearray()
        while len(data) < length:
            if not (more := self.socket.recv(length - len(data))):
                raise ConnectionResetError
            data += more
        return bytes(data)


def hit_ratio_of_a_pass(service, path, origin):
    before = service.ask("stats")
    with Client(path) as client:
        assert client.read_all() == origin.read_bytes()
    hits, misses = (service.ask("stats")[name] - before[name] for name in ("hits", "misses"))
    return hits / (hits + misses)
