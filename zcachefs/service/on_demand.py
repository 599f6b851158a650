"""The service that `Cache(shared=True)` starts: `python -m` this, with a device and JSON.

The JSON has the keyword arguments of `Cache`. It returns once the service works, or else prints the
error as a line of JSON.
"""

import json
import signal
import sys

from zcachefs.cache.settings import settings_of
from zcachefs.errors import Error, as_plain_data
from zcachefs.service import daemon
from zcachefs.service.runner import Service
from zcachefs.service.settings import ServiceOptions


def main(device: str, arguments: str) -> int:
    signal.pthread_sigmask(signal.SIG_SETMASK, ())  # These two come from whoever started it.
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    try:
        options = ServiceOptions(device, *settings_of(json.loads(arguments)), on_demand=True)
        Service(options, daemon.detach()).run()
    except Error as error:
        print(json.dumps(as_plain_data(error)))
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
