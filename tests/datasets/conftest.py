import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from bcvomics.datasets import _classic3


@pytest.fixture(autouse=True)
def closed_port(monkeypatch):
    """An address that refuses connections. It is CLASSIC3's home in every test, so none can reach the real one."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{reserved.getsockname()[1]}/"
        monkeypatch.setattr(_classic3, "HOME", address)
        yield address


@pytest.fixture
def server(tmp_path):
    """A loopback server of the folder `.root` at `.address`, which lists the paths asked for in `.requests`."""

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *args):
            self.server.requests.append(self.path)

    root = tmp_path / "served"
    root.mkdir()
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=root)) as http:
        http.root, http.requests, http.address = root, [], f"http://127.0.0.1:{http.server_port}/"
        thread = threading.Thread(target=http.serve_forever, args=(0.01,))
        thread.start()
        yield http
        http.shutdown()
        thread.join()
