"""An S3 server on loopback that counts requests and bytes, and fails those that a test names."""

import logging
import threading
import time
from collections import Counter
from contextlib import contextmanager
from urllib.parse import parse_qs
from xml.etree import ElementTree

KINDS = ("GET", "HEAD", "LIST", "PUT", "DELETE")
_CODES = {403: "AccessDenied", 500: "InternalError", 503: "ServiceUnavailable"}


class Server:
    """moto behind a WSGI wrapper. `fault(kind, key)` returns the status to fail with, or None."""

    def __init__(self):
        from moto.moto_server.werkzeug_app import create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._moto, self._lock = create_backend_app("s3"), threading.Lock()
        self.fault, self.requests, self.bytes_sent = None, Counter(), 0
        self.delay = 0.0  # seconds that each request waits, side by side with others
        self._http = make_server("127.0.0.1", 0, self, threaded=True)
        threading.Thread(target=self._http.serve_forever, daemon=True).start()
        self.options = {
            "key": "dummy-key-id",
            "secret": "dummy-secret-value",
            "endpoint_url": f"http://127.0.0.1:{self._http.port}",
            "config_kwargs": {
                "retries": {"total_max_attempts": 1},  # faults must reach our code
                "connect_timeout": 60,  # and a busy machine is no fault
            },
        }

    def stop(self):
        self._http.shutdown()

    @contextmanager
    def failing(self, fault):
        self.fault = fault
        try:
            yield
        finally:
            self.fault = None

    def __call__(self, environ, start_response):
        query = parse_qs(environ["QUERY_STRING"], keep_blank_values=True)
        kind = "LIST" if "list-type" in query else environ["REQUEST_METHOD"]
        kind = "DELETE" if "delete" in query else kind
        key = query.get("prefix", [environ["PATH_INFO"].lstrip("/").partition("/")[2]])[0]
        time.sleep(self.delay)
        with self._lock:
            self.requests[kind] += 1
            status = self.fault and self.fault(kind, key)
            if not status:
                body = b"".join(self._moto(environ, start_response))
                self.bytes_sent += len(body) * (kind == "GET")
                return [body]
        sent = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        error = f"<Code>{_CODES[status]}</Code><Message>scripted</Message>"
        body = f"<Error>{error}</Error>"
        if "delete" in query and status == 403:  # as S3 does: 200, with an error for each key
            keys = (node.text for node in ElementTree.fromstring(sent).findall(".//{*}Key"))
            errors = "".join(f"<Error><Key>{key}</Key>{error}</Error>" for key in keys)
            status, body = 200, f"<DeleteResult>{errors}</DeleteResult>"
        start_response(f"{status} Scripted", [("Content-Length", str(len(body)))])
        return [b"" if kind == "HEAD" else body.encode()]
