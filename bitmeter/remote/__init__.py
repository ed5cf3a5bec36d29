"""Talking to a bitmeter service, as a device or with a token. It needs no extra."""

from typing import TYPE_CHECKING

from bitmeter.shadowing import refuse_shadowing
from ledger.util.lazy import lazy_exports

refuse_shadowing("protocol")

if TYPE_CHECKING:
    from bitmeter.remote.client import Client as Client
    from bitmeter.remote.connection import ServiceError as ServiceError
    from bitmeter.remote.device import RemoteDevice as RemoteDevice
    from bitmeter.remote.listing import write_csv as write_csv
    from bitmeter.remote.standing import DeviceReplacedError as DeviceReplacedError
else:
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "bitmeter.remote.client": ["Client"],
            "bitmeter.remote.connection": ["ServiceError"],
            "bitmeter.remote.listing": ["write_csv"],
            "bitmeter.remote.device": ["RemoteDevice"],
            "bitmeter.remote.standing": ["DeviceReplacedError"],
        },
    )
