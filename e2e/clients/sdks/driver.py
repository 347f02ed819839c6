"""Makes calls with the real SDKs for e2e/sdks, which posts each as JSON and judges what is reported.

One process serves them all, since importing the SDKs takes seconds. It prints
its port, and ends when its input does.
"""

import json
import sys
import threading
import traceback
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import models
import search

CALLS = {"openai": models.chat, "embeddings": models.embed, "anthropic": models.message, "grpcio": search.call}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        arguments = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        # Only a port comes from outside, so no SDK can reach its vendor.
        address = f"127.0.0.1:{arguments.pop('port'):d}"
        try:
            status, report = 200, json.dumps(CALLS[self.path[1:]](address, **arguments))
        except Exception:
            status, report = 500, traceback.format_exc()
        self.send_response(status)
        self.end_headers()
        self.wfile.write(report.encode())

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128


server = Server(("127.0.0.1", 0), Handler)
threading.Thread(target=server.serve_forever, daemon=True).start()
print(server.server_port, flush=True)
sys.stdin.read()
