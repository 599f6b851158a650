"""The memcached front: the text protocol and the meta commands, on the root directory's keys."""
