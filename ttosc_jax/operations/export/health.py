"""What healthy means, to every proxy, to Kubernetes and to the controller.

A replica is sent a GET in HTTP/1.1, with its service's host. One check that fails takes it out, and
one that passes brings it back.
"""

from typing import NamedTuple

# So a replica that freezes is out within 6.5 s. A check may have to wait in a busy one's queue.
INTERVAL_S, TIMEOUT_S = 1.5, 5
# So many server errors in a row, in answer to real requests, also take it out.
ERRORS = 5
# A GET or HEAD that gets one of these is tried elsewhere, so many times. With 404, a server may be
# saying that it does not have the service.
RETRIED, RETRIES = (404, 502, 503), 2
# A stream may be silent for so long, and a WebSocket for so long.
STREAM_S, TUNNEL_S = 3600, 86_400


class Check(NamedTuple):
    host: str
    path: str
    # Without a path that is made for checks, any answer counts but a server's error.
    statuses: range
