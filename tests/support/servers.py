"""GWOSC, data-find and the segment database, as loopback servers that follow their documented replies."""

import json
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

from support.runs import settings, write_gwosc
from support.strain_files import T, noise

PIECES = (-200, 0), (0, 200)


class Handler(BaseHTTPRequestHandler):
    """``server.replies`` maps a path to bytes or JSON; ``server.faults`` lists what goes wrong first, by path."""

    def do_GET(self):
        url, server = urlsplit(self.path), self.server
        query = {key: values[0] for key, values in parse_qs(url.query).items()}
        server.requests.append((self.path, self.headers["Range"]))
        fault = next((faults.pop(0) for part, faults in server.faults.items() if part in url.path and faults), None)
        body = server.replies.get(
            url.path + query.get("detector", ""), server.empty if "strain-files" in url.path else None
        )
        status = fault if isinstance(fault, int) else 404 if body is None else 206 if self.headers["Range"] else 200
        if isinstance(body, list) and "/api/v2/" in url.path:  # one item to a page
            page = int(query.get("page", 1))
            following = f"{server.url}{self.path.partition('&page=')[0]}&page={page + 1}" if page < len(body) else None
            body = {"num_pages": max(len(body), 1), "next": following, "results": body[page - 1 : page]}
        body = b"<html>" if fault == "garbage" else body if isinstance(body, bytes) else json.dumps(body).encode()
        body = body[int((self.headers["Range"] or "=0-").partition("=")[2][:-1]) :]
        time.sleep(fault == "slow")
        with suppress(ConnectionError):
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.replies, self.faults, self.requests, self.empty = {}, {}, [], []


def stock_gwosc(server, tmp_path):
    files = []
    for ifo in "H1", "L1":
        own = [
            write_gwosc(tmp_path / f"{ifo[0]}-{ifo}_GWOSC-{T + a}-{b - a}.hdf5", ifo, noise(ifo, a, b))
            for a, b in PIECES
        ]
        server.replies |= {f"/archive/{path.name}": path.read_bytes() for path in own}
        server.replies[f"/api/v2/strain-files{ifo}"] = [
            {"hdf5_url": f"{server.url}/archive/{path.name}"} for path in own
        ]
        flags = {"DATA": [(-900, 900)], "CBC_CAT1": [(-900, -500), (-180, 900)], "CBC_CAT2": [(-900, 100), (110, 900)]}
        for flag, passing in flags.items():
            server.replies[f"/api/v2/timelines/{ifo}_{flag}/segments"] = [
                {"start": T + a, "stop": T + b} for a, b in passing
            ]
        files += own
    return files


def stock_datafind(server, url_type, urls):
    for ifo, listed in urls.items():
        server.replies[f"/api/v1/gwf/{ifo[0]}/{ifo}_SIM/{T - 400},{T + 400}/{url_type}.json"] = listed
    return ["--data", "datafind", *settings(services__frame_types='{H1="H1_SIM", L1="L1_SIM"}', data__span_s=400)]
