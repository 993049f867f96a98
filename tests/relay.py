"""A TCP relay that stands for a slow or failing network between a client and its replica."""

import socket
import threading
import time
from contextlib import suppress
from socketserver import BaseRequestHandler, ThreadingTCPServer
from urllib.parse import urlsplit


class Relay(ThreadingTCPServer):
    """Each new connection waits `delay` seconds before its first byte passes."""

    daemon_threads = True

    def __init__(self, endpoint: str, delay: float = 0.0) -> None:
        super().__init__(("127.0.0.1", 0), Connection)
        self.endpoint = f"http://127.0.0.1:{self.server_address[1]}"
        self.upstream = ("127.0.0.1", urlsplit(endpoint).port or 0)
        self.delay = delay
        self.dropped = threading.Event()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def drop_silently(self) -> None:
        """The connections so far stay open and pass nothing more. New ones work."""
        dropped, self.dropped = self.dropped, threading.Event()
        dropped.set()

    def server_close(self) -> None:
        self.shutdown()
        super().server_close()


class Connection(BaseRequestHandler):
    server: Relay

    def handle(self) -> None:
        dropped = self.server.dropped
        time.sleep(self.server.delay)
        with suppress(OSError), socket.create_connection(self.server.upstream) as upstream:
            back = (upstream, self.request, dropped)
            threading.Thread(target=copy, args=back, daemon=True).start()
            copy(self.request, upstream, dropped)


def copy(source: socket.socket, sink: socket.socket, dropped: threading.Event) -> None:
    with suppress(OSError):
        while data := source.recv(1 << 16):
            if not dropped.is_set():
                sink.sendall(data)
