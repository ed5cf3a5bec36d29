"""What the platform calls about its clients."""

import asyncio

from bitmeter.remote import messages as wire
from bitmeter.service.access.enrolment import enrolment_tokens
from bitmeter.service.access.tokens import Role, Token
from bitmeter.service.core import Call
from bitmeter.service.routes.table import route
from bitmeter.service.settings import BATCH_BODY_BYTES
from ledger.admin.attributes import set_attributes
from ledger.shard.attributes import one_for_each


@route("POST", "/v1/enrolments", Role.ENROLLER, wire.Invitations, wire.Invite, BATCH_BODY_BYTES)
async def invite(call: Call, _: Token, asked: wire.Invite) -> wire.Invitations:
    """Issue enrolment tokens for outside ids."""
    ledger = call.service.ledger
    return wire.Invitations(
        await asyncio.to_thread(
            enrolment_tokens, ledger, asked.ids, asked.lifetime, attributes=asked.attributes
        )
    )


@route(
    "POST",
    "/v1/attributes",
    Role.ENROLLER,
    wire.AttributesSet,
    wire.AttributeChanges,
    BATCH_BODY_BYTES,
)
async def change_attributes(
    call: Call, _: Token, asked: wire.AttributeChanges
) -> wire.AttributesSet:
    """Set what the platform knows of some clients, for filters and breakdowns."""
    changes = one_for_each(asked.attributes, len(asked.ids))
    return wire.AttributesSet(
        await asyncio.to_thread(set_attributes, call.service.ledger, asked.ids, changes)
    )
