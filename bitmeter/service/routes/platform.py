"""What the platform calls about its clients."""

import asyncio

from bitmeter.remote import messages as wire
from bitmeter.service.access.enrolment import issue_tokens
from bitmeter.service.access.tokens import Role, Token
from bitmeter.service.core import Call
from bitmeter.service.routes.table import route
from bitmeter.service.settings import BATCH_BODY_BYTES
from ledger.admin.attributes import set_attributes
from ledger.shard.attributes import one_for_each
from ledger.shard.tiers import TierChange


@route("POST", "/v1/enrolments", Role.ENROLLER, wire.Invitations, wire.Invite, BATCH_BODY_BYTES)
async def invite(call: Call, _: Token, asked: wire.Invite) -> wire.Invitations:
    """Issue enrolment tokens for outside ids."""
    ledger = call.service.ledger
    tokens = await asyncio.to_thread(
        issue_tokens, ledger, asked.ids, asked.lifetime, asked.attributes, asked.tiers
    )
    return wire.Invitations(list(tokens), tuple(tokens.has_device))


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


@route("POST", "/v1/tiers/add", Role.ENROLLER, TierChange, wire.TierMembers, BATCH_BODY_BYTES)
async def add_to_tier(call: Call, _: Token, asked: wire.TierMembers) -> TierChange:
    """Put clients in a tier, whose limits hold at once. Sending it again is harmless."""
    return await asyncio.to_thread(call.service.ledger.add_to_tier, asked.tier, asked.ids)


@route("POST", "/v1/tiers/remove", Role.ENROLLER, TierChange, wire.TierMembers, BATCH_BODY_BYTES)
async def remove_from_tier(call: Call, _: Token, asked: wire.TierMembers) -> TierChange:
    """Take clients out of a tier. A device keeps its limits until its owner consents."""
    return await asyncio.to_thread(call.service.ledger.remove_from_tier, asked.tier, asked.ids)


@route("GET", "/v1/tiers", Role.ENROLLER, wire.TierSizes)
async def tier_sizes(call: Call, _: Token, __: None) -> wire.TierSizes:
    """Count each tier's members. This reads every client."""
    members = await asyncio.to_thread(call.service.ledger.tier_members)
    return wire.TierSizes({tier: len(clients) for tier, clients in members.items()})
