"""The meter alone, for other services."""

import asyncio
import hashlib

from bitmeter.remote import messages as wire
from bitmeter.service.access.tokens import Role, Token
from bitmeter.service.core import Call
from bitmeter.service.problems import problem_of
from bitmeter.service.routes.table import require_purpose, route
from bitmeter.service.settings import BATCH_BODY_BYTES
from ledger.budget.decisions import Decision, Request
from ledger.errors import InputError


@route("POST", "/v1/authorise", Role.METER, wire.Decisions, wire.Asks, BATCH_BODY_BYTES)
async def authorise(call: Call, token: Token, asks: wire.Asks) -> wire.Decisions:
    """Decide disclosures. Each grant is charged and durable before it is returned."""
    service = call.service
    cost_of, workers = service.authenticator.directory.cost, service.workers
    ledger, requests, numbers = service.ledger, [], []
    for place, ask in enumerate(asks.requests):
        require_purpose(token, ask.purpose)
        epsilon, keep, key = ask.epsilon, ask.keep, ask.idempotency_key
        noise = None if epsilon is None else str(epsilon), None if keep is None else str(keep)
        try:
            cost = cost_of(
                ask.metrics, ask.purpose, ask.bits, noise, ask.public_bits, ask.mechanism
            )
            numbers.append(ledger.shard_of_id(ask.id))
        except InputError as error:
            raise InputError(f"requests[{place}]: {error}") from None
        if key is not None:
            # By name, or two services that chose one key would share one charge for two bits.
            key = hashlib.sha256(f"{token.name}\n{key}".encode()).hexdigest()
        requests.append(Request(ask.id, cost, key))
    if len(workers) > 1 and not ledger.directory.is_known_plain:
        # A worker's batch must stay in its shard, and 0.1.0 may have linked an id in another.
        tags = await asyncio.to_thread(ledger.link_tags, [request.id for request in requests])
        numbers = list(map(ledger.directory.number_of, tags))
    places: dict[int, list[int]] = {}
    for place, number in enumerate(numbers):
        places.setdefault(number, []).append(place)
    if len(places) == 1:
        return wire.Decisions(await workers[next(iter(places))].authorise(requests))
    parts = [workers[n].authorise([requests[place] for place in own]) for n, own in places.items()]
    made: dict[int, Decision] = {}
    fault = None
    outcomes = await asyncio.gather(*parts, return_exceptions=True)
    for own, outcome in zip(places.values(), outcomes, strict=True):
        if isinstance(outcome, BaseException):
            fault = outcome
        else:
            made.update(zip(own, outcome, strict=True))
    if fault is None:
        return wire.Decisions([made[place] for place in range(len(requests))])
    problem = problem_of(fault)
    problem.decisions = [made.get(place) for place in range(len(requests))]
    raise problem from fault
