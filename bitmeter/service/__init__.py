"""The HTTP service. Tokens can be managed without the extra `server`; serving needs it."""

from typing import TYPE_CHECKING

from ledger.util.lazy import lazy_exports

if TYPE_CHECKING:
    from bitmeter.service.access.enrolment import enrolment_tokens
    from bitmeter.service.access.tokens import Tokens
    from bitmeter.service.app import create_app
    from bitmeter.service.server import serve
    from bitmeter.service.settings import Settings

__all__ = ["Settings", "Tokens", "create_app", "enrolment_tokens", "serve"]

__getattr__ = lazy_exports(
    __name__,
    {
        "bitmeter.service.app": ["create_app"],
        "bitmeter.service.access.enrolment": ["enrolment_tokens"],
        "bitmeter.service.server": ["serve"],
        "bitmeter.service.settings": ["Settings"],
        "bitmeter.service.access.tokens": ["Tokens"],
    },
)
