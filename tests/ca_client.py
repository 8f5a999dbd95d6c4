"""A small synchronous Channel Access client, for tests that talk to many IOCs in turn."""

import os
from contextlib import contextmanager
from unittest import mock

from caproto.threading.client import Context

from tests.server import PATIENCE_S, wait_until


class Client:
    def __init__(self, context):
        self._context = context

    def pv(self, name):
        (pv,) = self._context.get_pvs(name)
        pv.wait_for_connection()
        return pv

    def get(self, name):
        data = self.pv(name).read().data
        return data[0].decode() if isinstance(data[0], bytes) else data[0]

    def text(self, name):
        return bytes(self.pv(name).read().data).rstrip(b"\0").decode()

    def severity(self, name):
        return self.pv(name).read(data_type="status").metadata.severity

    def put(self, name, value, wait=True):
        """Return whether the put succeeded, if it waits."""
        reply = self.pv(name).write(
            value, wait=wait, data_type=0 if isinstance(value, str) else None
        )
        return reply.status.success == 1 if wait else None

    def until(self, name, value):
        wait_until(lambda: self.get(name) == value, f"{name} to be {value}")


@contextmanager
def client_of(ioc):
    with mock.patch.dict(os.environ, ioc.env), Context(timeout=PATIENCE_S) as context:
        try:
            yield Client(context)
        finally:
            context.broadcaster.disconnect()
