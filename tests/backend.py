"""A replica as a process of its own, so that a test can kill or freeze it: backend.py PORT NAME.

SIGUSR1 turns all its answers into 503 and back. /work/MS takes that much processor time.
"""

import base64
import hashlib
import http.server
import signal
import sys
import time

PORT, NAME, FAILING = int(sys.argv[1]), sys.argv[2].encode(), []


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm, wbufsize = "HTTP/1.1", True, -1

    def do_GET(self):
        _, kind, amount, *_ = *self.path.split("/"), ""
        if kind == "socket":  # it echoes
            key = self.headers["Sec-WebSocket-Key"] + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
            proof = {
                "Sec-WebSocket-Accept": base64.b64encode(
                    hashlib.sha1(key.encode()).digest()
                ).decode()
            }
            self.head(101, Upgrade="websocket", Connection="Upgrade", **proof)
            while data := self.connection.recv(99):
                self.connection.sendall(data)
            self.close_connection = True
        elif kind == "stream":  # silent between its two events
            self.head(200, **{"Content-Type": "text/event-stream", "Content-Length": 2})
            self.connection.sendall(b"<")
            time.sleep(float(amount))
            self.connection.sendall(b">")
        else:
            ends = time.thread_time() + (float(amount) / 1000 if kind == "work" else 0)
            while time.thread_time() < ends:
                hashlib.md5(bytes(100_000))  # which lets other threads run
            self.head(503 if FAILING else 200, NAME, **{"Content-Length": len(NAME)})

    def head(self, status, body=b"", **headers):
        self.send_response(status)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)
        self.wfile.flush()

    def log_message(self, *_):
        pass


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 1024

    def handle_error(self, *_):
        """A health check may hang up early."""


signal.signal(signal.SIGUSR1, lambda *_: FAILING.pop() if FAILING else FAILING.append(1))
Server(("127.0.0.1", PORT), Handler).serve_forever(0.05)
