"""Real servers on the loopback address: one of HTTP for a folder, and moto's of S3."""

import contextlib
import http.server
import logging
import re
import threading
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace


@contextlib.contextmanager
def running(server):
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
        server.server_close()


@contextlib.contextmanager
def http_site(folder):
    """`fault` takes a path and a range, and says how the reply fails."""
    site = SimpleNamespace(fault=lambda path, asked: None, ranges=True, admits=lambda handler: True)
    site.asked, site.sent = [], 0

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def do_HEAD(self):
            site.asked.append(self.path)
            return super().do_HEAD() if site.admits(self) else self.send_error(403)

        def do_GET(self):
            path, asked = Path(self.translate_path(self.path)), self.headers.get("Range")
            fault = site.fault(self.path, asked) if site.admits(self) else 403
            site.asked.append(self.path)
            if fault == "busy":
                self.send_response(503)
                self.send_header("Retry-After", "7")
                return self.end_headers()
            if isinstance(fault, int):
                return self.send_error(fault)
            if not path.is_file():
                return super().do_GET()
            body = path.read_bytes()
            self.send_response(206 if asked and site.ranges else 200)
            if asked and site.ranges:
                start, stop = re.fullmatch(r"bytes=(\d*)-(\d*)", asked).groups()
                span = range(len(body))[
                    slice(int(start), int(stop or len(body)) + 1)
                    if start
                    else slice(-int(stop), None)
                ]
                self.send_header("Content-Range", f"bytes {span.start}-{span.stop - 1}/{len(body)}")
                body = body[span.start : span.stop]
            if fault != "cut unannounced":
                self.send_header("Content-Length", str(len(body)))
            self.send_header("Last-Modified", self.date_time_string(path.stat().st_mtime))
            self.end_headers()
            site.sent += len(body)
            with contextlib.suppress(ConnectionError):
                self.wfile.write(body[: len(body) * 3 // 4] if fault else body)
            time.sleep(0.5 * (fault == "stall"))
            return None

    class Server(http.server.ThreadingHTTPServer):
        request_queue_size = 128

    with running(Server(("127.0.0.1", 0), partial(Handler, directory=folder))) as site.url:
        yield site


@contextlib.contextmanager
def s3_site(delay=0.0):
    """It has the bucket `data`, and knows one key. `fault` gives a status for a method."""
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.serving import make_server
    from werkzeug.wrappers import Request, Response

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    moto, site = create_backend_app("s3"), SimpleNamespace(asked=[], sent=0, fault=lambda _: None)

    @Request.application
    def app(request):
        site.asked.append(f"{request.method} {request.path}")
        time.sleep(delay)
        is_known = "Credential=reader/" in request.headers.get("Authorization", "")
        if status := site.fault(request.method) if is_known else 403:
            code = "InvalidAccessKeyId" if status == 403 else "InternalError"
            return Response(f"<Error><Code>{code}</Code><Message>No</Message></Error>", status)
        reply = Response.from_app(moto, request.environ, buffered=True)
        site.sent += len(reply.get_data())
        return reply

    with running(make_server("127.0.0.1", 0, app, threaded=True)) as endpoint:
        import s3fs

        site.options = {"key": "reader", "secret": "hunter2", "endpoint_url": endpoint}
        site.flags = " ".join(f"--storage-option {k}={v}" for k, v in site.options.items())
        site.files = s3fs.S3FileSystem(**site.options, use_listings_cache=False)
        site.files.mkdirs("data", exist_ok=True)
        yield site


#: Nothing may look for the user's credentials, on disk or at a cloud's address.
ISOLATED = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": "none",
    "AWS_SHARED_CREDENTIALS_FILE": "none",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_MAX_ATTEMPTS": "2",
    "NO_PROXY": "127.0.0.1",
}
