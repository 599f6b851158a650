"""The real sshfs and sftp-server, joined by a socket pair in the place of ssh."""

import os
import socket
import subprocess
import time
from contextlib import contextmanager

SERVER = "/usr/lib/openssh/sftp-server"


@contextmanager
def sshfs_origin(backing, path, *options):
    path.mkdir(exist_ok=True)
    ours, theirs = socket.socketpair()
    command = ["sshfs", "-f", "-o", ",".join(["passive", *options]), f":{backing}", path]
    with ours, theirs:
        server = subprocess.Popen([SERVER], stdin=theirs, stdout=theirs)
        client = subprocess.Popen(command, stdin=ours, stdout=ours)
    with server, client:
        try:
            while not os.path.ismount(path):
                assert client.poll() is None
                time.sleep(0.01)
            yield
        finally:
            subprocess.run(["fusermount3", "-uz", path])
            client.kill()
            server.kill()
