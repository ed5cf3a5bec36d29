"""What the platform calls about its clients."""

import asyncio

from bitmeter.remote import messages as wire
from bitmeter.service.access.enrolment import enrolment_tokens
from bitmeter.service.access.tokens import Role, Token
from bitmeter.service.core import Call
from bitmeter.service.routes.table import route
from bitmeter.service.settings import BATCH_BODY_BYTES


@route("POST", "/v1/enrolments", Role.ENROLLER, wire.Invitations, wire.Invite, BATCH_BODY_BYTES)
async def invite(call: Call, _: Token, asked: wire.Invite) -> wire.Invitations:
    """Issue enrolment tokens for outside ids."""
    ledger = call.service.ledger
    return wire.Invitations(
        await asyncio.to_thread(enrolment_tokens, ledger, asked.ids, asked.lifetime)
    )
