"""Talking to a bitmeter service, as a device or with a token. It needs no extra."""

from typing import TYPE_CHECKING

from ledger.util.lazy import lazy_exports

if TYPE_CHECKING:
    from bitmeter.remote.client import Client
    from bitmeter.remote.connection import ServiceError
    from bitmeter.remote.device import RemoteDevice

__all__ = ["Client", "RemoteDevice", "ServiceError"]

__getattr__ = lazy_exports(
    __name__,
    {
        "bitmeter.remote.client": ["Client"],
        "bitmeter.remote.connection": ["ServiceError"],
        "bitmeter.remote.device": ["RemoteDevice"],
    },
)
