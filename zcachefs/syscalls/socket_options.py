"""Linux's numbers for socket options, since a Python that was built on an old system lacks some."""

import socket

MSG_NOSIGNAL = 0x4000
SO_PEERCRED: int = getattr(socket, "SO_PEERCRED", 17)  # A few processors have another number.
SO_PEERGROUPS = 59
TCP_KEEPIDLE, TCP_KEEPINTVL, TCP_USER_TIMEOUT, TCP_NOTSENT_LOWAT = 4, 5, 18, 25
