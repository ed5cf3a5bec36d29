"""Every route, a module for each kind of caller. Importing one adds its routes to the table."""

from bitmeter.service.routes import (
    devices,
    log,
    meter,
    operations,
    pages,
    people,
    platform,
    queries,
)
from bitmeter.service.routes.table import ROUTES, Caller, Route

__all__ = [
    "ROUTES",
    "Caller",
    "Route",
    "devices",
    "log",
    "meter",
    "operations",
    "pages",
    "people",
    "platform",
    "queries",
]
