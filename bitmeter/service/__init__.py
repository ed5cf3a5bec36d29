"""The HTTP service. Tokens and schedules can be managed without the extra `server`."""

from typing import TYPE_CHECKING

from bitmeter.shadowing import refuse_shadowing
from ledger.util.lazy import lazy_exports

refuse_shadowing("protocol", "auditor")

if TYPE_CHECKING:
    from bitmeter.service.access.enrolment import enrolment_tokens as enrolment_tokens
    from bitmeter.service.access.tokens import Tokens as Tokens
    from bitmeter.service.app import create_app as create_app
    from bitmeter.service.queries.listing import query_pages as query_pages
    from bitmeter.service.schedules.fit import check_schedules as check_schedules
    from bitmeter.service.schedules.library import Schedules as Schedules
    from bitmeter.service.schedules.reading import schedule_schema as schedule_schema
    from bitmeter.service.server import serve as serve
    from bitmeter.service.settings import Settings as Settings
else:
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "bitmeter.service.access.enrolment": ["enrolment_tokens"],
            "bitmeter.service.access.tokens": ["Tokens"],
            "bitmeter.service.app": ["create_app"],
            "bitmeter.service.queries.listing": ["query_pages"],
            "bitmeter.service.schedules.fit": ["check_schedules"],
            "bitmeter.service.schedules.library": ["Schedules"],
            "bitmeter.service.schedules.reading": ["schedule_schema"],
            "bitmeter.service.server": ["serve"],
            "bitmeter.service.settings": ["Settings"],
        },
    )
