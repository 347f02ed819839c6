"""Turns a paid Stripe Checkout session into a prepaid credit in Allot.

Create the session on your server, and name the account and what it buys in its metadata:

    metadata={"allot_account": "acme", "allot_limit": "units", "allot_amount": "50000"}

Then run this behind https, as the endpoint for the two events in EVENTS:

    pip install -r examples/stripe-checkout/requirements.txt
    STRIPE_WEBHOOK_SECRET=whsec_... ALLOT_SERVER=http://127.0.0.1:7700 ALLOT_ADMIN_TOKEN=... \
        python3 examples/stripe-checkout/grant.py 4242
"""

import json
import os
import sys
import urllib.error
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import stripe

# A bank debit completes its session unpaid, and the second event follows when the money arrives.
EVENTS = ("checkout.session.completed", "checkout.session.async_payment_succeeded")
# A session that a discount has made free needs no payment, and has still bought its credits.
SETTLED = ("paid", "no_payment_required")
SETTINGS = ("STRIPE_WEBHOOK_SECRET", "ALLOT_SERVER", "ALLOT_ADMIN_TOKEN")
MAX_BYTES = 1 << 20


def grant(session):
    metadata = session["metadata"]
    body = {
        "account": metadata["allot_account"],
        "limit": metadata.get("allot_limit", ""),
        "amount": metadata.get("allot_amount", ""),
        "reason": "Stripe checkout " + session["id"],
        # Stripe may send an event twice, or two events for one session. Allot grants once for a key.
        "idempotencyKey": session["id"],
        "neverExpires": True,
    }
    headers = {
        "Authorization": "Bearer " + os.environ["ALLOT_ADMIN_TOKEN"],
        "Allot-Actor": "stripe-checkout",
        "Content-Type": "application/json",
    }
    url = os.environ["ALLOT_SERVER"].rstrip("/") + "/allot.admin.v1.AdminService/Grant"
    urllib.request.urlopen(urllib.request.Request(url, json.dumps(body).encode(), headers), timeout=10).close()


def handle(payload, signature):
    """Gives a status and a message. Stripe sends the event again unless the status is 2xx."""
    try:
        event = stripe.Webhook.construct_event(payload, signature, os.environ["STRIPE_WEBHOOK_SECRET"])
    except (ValueError, stripe.SignatureVerificationError):
        return 400, "this is not an event that Stripe signed in the last five minutes"
    if event.type not in EVENTS:
        return 200, "ignored: another type of event"
    session = json.loads(payload)["data"]["object"]
    if session["payment_status"] not in SETTLED or "allot_account" not in (session.get("metadata") or {}):
        return 200, "ignored: not a paid session with allot_account in its metadata"
    try:
        grant(session)
    except urllib.error.HTTPError as error:
        return 502, "Allot refused the grant: " + error.read().decode(errors="replace")
    except OSError as error:
        return 502, f"cannot reach Allot: {error}"
    return 200, "granted"


class Endpoint(BaseHTTPRequestHandler):
    timeout = 30

    def do_POST(self):
        length = self.headers.get("Content-Length", "")
        if length.isdecimal() and int(length) <= MAX_BYTES:
            status, message = handle(self.rfile.read(int(length)), self.headers.get("Stripe-Signature", ""))
        else:
            status, message = 400, f"the body needs a Content-Length of at most {MAX_BYTES}"
        self.log_message("%s", message)
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.end_headers()
        self.wfile.write(message.encode())


def main():
    if len(sys.argv) != 2 or not sys.argv[1].isdecimal() or not all(map(os.environ.get, SETTINGS)):
        sys.exit("usage: " + " ".join(name + "=..." for name in SETTINGS) + " grant.py PORT")
    server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Endpoint)
    print(f"http://127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()


if __name__ == "__main__":
    main()
