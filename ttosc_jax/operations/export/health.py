"""What healthy means, to every proxy, to Kubernetes and to the controller.

A replica is asked for the health path in HTTP/1.1, with its service's Host header. Without a path,
it only has to take a connection.
"""

INTERVAL_S = 2
# A check may have to wait in the queue of a busy replica.
TIMEOUT_S = 5
# So many checks in a row must fail. One that passes is enough to return.
FAILURES = 2
GOOD_STATUS = range(200, 400)
