"""Runs localstripe. The arguments are its packages' folder, a host and a port.

Its own command listens on every interface and shares a file in /tmp. It also follows an older
API for invoices and their items, so this adds the parameters that Allot sends.
"""

import contextvars
import sys

sys.path.insert(0, sys.argv[1])

from aiohttp import web
from localstripe import resources, server
from localstripe.errors import UserError
from localstripe.resources import Invoice, InvoiceItem, InvoiceLineItem, List, store

now = contextvars.ContextVar("now")


@web.middleware
async def follow_the_tests_clock(request, handler):
    now.set(int(request.headers["Test-Time"]))
    return await handler(request)


def check_customer(customer):
    if "customer:" + customer not in store:
        raise UserError(400, f"No such customer: '{customer}'", {"code": "resource_missing", "param": "customer"})


def list_all(cls, url, customer, created=None, limit=None, starting_after=None):
    found = List(url, limit=limit, starting_after=starting_after)
    if url is None:  # A new invoice is asking for pending items, which `exclude` leaves alone.
        return found
    check_customer(customer)
    since = int(created["gte"]) if created else 0
    found._list = [one for one in reversed(store.values()) if isinstance(one, cls) and one.customer == customer and one.created >= since]
    return found


def create_item(cls, customer, period, invoice=None, **rest):
    check_customer(customer)
    draft = invoice and Invoice._api_retrieve(invoice)
    if draft and (draft.status != "draft" or draft.customer != customer or draft.currency != rest["currency"] or draft.lines.total_count == 250):
        raise UserError(400, "The invoice cannot take this item", {"param": "invoice"})
    item = cls(customer=customer, invoice=invoice, period_start=period["start"], period_end=period["end"], **rest)
    item.created = now.get()
    if draft:
        draft.lines._list.append(InvoiceLineItem(item))
    return item


def create_invoice(cls, customer, currency, auto_advance, pending_invoice_items_behavior, metadata):
    assert pending_invoice_items_behavior == "exclude"
    check_customer(customer)
    invoice = cls(customer=customer, metadata=metadata)
    invoice.created, invoice.currency, invoice.auto_advance = now.get(), currency, auto_advance == "true"
    return invoice


def update_invoice(self, auto_advance):
    self.auto_advance = auto_advance == "true"


async def finalize_invoice(request):
    invoice = Invoice._api_retrieve(request.match_info["id"])
    invoice._draft = False
    return web.json_response({"id": invoice.id})


resources.Store.dump_to_disk = lambda self: None
InvoiceItem._api_list_all = Invoice._api_list_all = classmethod(list_all)
InvoiceItem._api_create = classmethod(create_item)
Invoice._api_create = classmethod(create_invoice)
Invoice._update = update_invoice
server.app.middlewares.append(follow_the_tests_clock)
server.app.router.add_post("/v1/invoices/{id}/finalize", finalize_invoice)
web.run_app(server.app, host=sys.argv[2], port=int(sys.argv[3]), access_log=None)
