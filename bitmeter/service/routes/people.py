"""What a platform calls for a person who asks: see, stop, be forgotten. Ids travel in bodies."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from bitmeter.remote import messages as wire
from bitmeter.service.access.tokens import Role, Token
from bitmeter.service.core import Call
from bitmeter.service.problems import ProblemError
from bitmeter.service.routes.table import route
from ledger.budget.decisions import ClientBudget
from ledger.shard.clients import NoClientError
from protocol.forgetting import UnfinishedScrubError, forget_many
from protocol.statement import statement_files

_PEOPLE_BODY_BYTES = 16 << 20

T = TypeVar("T")


@route("POST", "/v1/clients/budget", Role.PRIVACY, ClientBudget, wire.Person)
async def read_budget(call: Call, _: Token, asked: wire.Person) -> ClientBudget:
    """Read one client's meters."""
    return await _about_one(lambda: call.service.ledger.budget(asked.id))


@route("POST", "/v1/clients/statement", Role.PRIVACY, wire.StatementFiles, wire.Person)
async def read_statement(call: Call, _: Token, asked: wire.Person) -> wire.StatementFiles:
    """Give one client's disclosures in plain words, with proofs."""
    statement, files = await _about_one(lambda: statement_files(call.service.ledger, asked.id))
    return wire.StatementFiles(statement, files)


@route("POST", "/v1/clients/revoke", Role.PRIVACY, wire.Outcomes, wire.People, _PEOPLE_BODY_BYTES)
async def revoke_clients(call: Call, _: Token, asked: wire.People) -> wire.Outcomes:
    """Refuse clients from now on, for good. Sending it again is harmless."""
    return wire.Outcomes(await asyncio.to_thread(call.service.ledger.revoke_many, asked.ids))


@route("POST", "/v1/clients/forget", Role.PRIVACY, wire.Outcomes, wire.People, _PEOPLE_BODY_BYTES)
async def forget_clients(call: Call, _: Token, asked: wire.People) -> wire.Outcomes:
    """Revoke clients and erase the links from their ids. Sending it again is harmless."""
    try:
        return wire.Outcomes(await asyncio.to_thread(forget_many, call.service.ledger, asked.ids))
    except UnfinishedScrubError as error:
        detail = (
            "the clients are revoked and unlinked, but old copies of their links may remain, for "
            "a reason that the service's log gives; send the same request again"
        )
        raise ProblemError(503, detail) from error


async def _about_one(read: Callable[[], T]) -> T:
    try:
        return await asyncio.to_thread(read)
    except NoClientError as error:
        if error.is_forgotten:
            raise ProblemError(410, str(error)) from None
        detail = "this ledger has no client with that id; ids are text (007 is not 7)"
        raise ProblemError(404, detail) from None
