# twemproxy (Debian's nutcracker) before three zcachefs servers: nutcracker -c nutcracker.yml
# Each runs: zcachefs serve DEVICE --memcached HOST:PORT. docs/sharding.md is the guide.
zcachefs:
  listen: 127.0.0.1:22121
  hash: murmur
  distribution: ketama
  timeout: 1000
  # A server that was ejected misses the writes to its keys, and comes back warm with old values.
  auto_eject_hosts: false
  # With one connection to each server, a client's commands stay in order.
  server_connections: 1
  # Keys follow the names, so a server can change its address and keep its keys.
  servers:
    - 127.0.0.1:11211:1 one
    - 127.0.0.1:11212:1 two
    - 127.0.0.1:11213:1 three
