"""The web pages. A viewer's shows the log's public facts, and only an analyst's shows results."""

import asyncio
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files

from markupsafe import Markup
from starlette.requests import Request
from starlette.responses import Response

from auditor.report.layout import content_security_policy, stylesheet, templates
from bitmeter.service.problems import ProblemError
from bitmeter.service.queries.listing import page_of
from bitmeter.service.queries.query_service import QueryService
from bitmeter.service.trends.view import facts_for
from ledger.admin.fleet_status import fleet_status
from ledger.budget.decisions import explain_rule
from ledger.errors import StoreError
from ledger.formats.entries import GrantEntry, RefusalEntry
from ledger.formats.units import DAY, HOUR, MINUTE, SECOND, format_time
from ledger.policies.explain import explain_policy
from ledger.policies.writing import format_policy
from ledger.shard.log_view import LogView
from ledger.shard.sealed_rounds import latest_rounds
from ledger.shard.shard import Shard
from ledger.stores.result_tables import Selection
from ledger.witnesses.cosigning import last_statuses

HTML = "text/html"
COOKIE = "bitmeter_viewer"
RESULTS = "results"  # The analysts' page, relative to the viewers'.
RECENT_ENTRIES = 20_000
_ROWS = 12
_STEPS = (SECOND, 10 * SECOND, MINUTE, 10 * MINUTE, HOUR, 6 * HOUR, DAY, 7 * DAY, 30 * DAY)
_MOST_COLUMNS = 30


class Page:
    """Reading every meter is slow for a large fleet, so a page is kept for ten times its cost."""

    def __init__(self, queries: QueryService) -> None:
        self._queries = queries
        self._turn = asyncio.Lock()
        self._html, self._stale_at = "", 0.0

    async def response(self) -> Response:
        """Return the page."""
        async with self._turn:
            if (started := time.monotonic()) >= self._stale_at:
                self._html = await asyncio.to_thread(self._render)
                self._stale_at = started + min(10 * (time.monotonic() - started), 600)
            return _html(self._html)

    def _render(self) -> str:
        queries, ledger = self._queries, self._queries.ledger
        views = [_view_of(shard) for shard in ledger.shards]
        logs = [
            (shard.origin, view, last_statuses(shard) if view else [])
            for shard, view in zip(ledger.shards, views, strict=True)
        ]
        if not all(views):
            return _template("status.html", logs=logs, fleet=None)
        policy = ledger.policy
        return _template(
            "status.html",
            logs=logs,
            fleet=fleet_status(ledger),
            recent=_recent(list(filter(None, views))),
            rounds=latest_rounds(ledger.shards[0], _ROWS),
            queries=page_of(queries, Selection(), _ROWS).queries,
            promises=explain_policy(policy).sentences,
            policy_text=format_policy(policy),
        )


@dataclass
class _Recent:
    """Decisions among the latest entries."""

    is_whole: bool
    step: int = SECOND
    grants: Counter[int] = field(default_factory=Counter)
    refusals: Counter[int] = field(default_factory=Counter)
    rules: Counter[str] = field(default_factory=Counter)


def _recent(views: list[LogView]) -> _Recent:
    recent = _Recent(all(view.size <= RECENT_ENTRIES for view in views))
    decisions = [
        entry
        for view in views
        for _, entry in view.entries(max(view.size - RECENT_ENTRIES, 0))
        if isinstance(entry, GrantEntry | RefusalEntry)
    ]
    times = [entry.time for entry in decisions] or [0]
    span = max(times) - min(times)
    step = recent.step = next((s for s in _STEPS if span <= s * _MOST_COLUMNS), 365 * DAY)
    for entry in decisions:
        start, is_refusal = entry.time // step * step, isinstance(entry, RefusalEntry)
        recent.grants[start] += not is_refusal  # Both plots get every step, and so one axis.
        recent.refusals[start] += is_refusal
        if isinstance(entry, RefusalEntry):
            recent.rules[entry.rule] += 1
    return recent


def _view_of(shard: Shard) -> LogView | None:
    try:
        return shard.view()
    except StoreError:
        return None


def results_page(
    queries: QueryService, purposes: Sequence[str | None], given: Mapping[str, str]
) -> Response:
    """Return the analysts' page. It is made for each request, since tokens' purposes differ."""
    return _html(_template("results.html", **facts_for(queries, purposes, given)))


def is_wanted_by(request: Request) -> bool:
    """Say whether a request comes from a browser."""
    return HTML in request.headers.get("accept", "")


def sign_in_form(problem: ProblemError, request: Request) -> Response:
    """Return the form that asks for a token, saying what was wrong with any that was given."""
    is_at_root = request.method == "GET" and not request.scope["path"].endswith(RESULTS)
    if problem.status == 403 and is_at_root and "authorization" not in request.headers:
        # The cookie is good and not a viewer's, so it is an analyst's.
        return Response(status_code=303, headers={"Location": RESULTS})
    is_first_visit = request.method == "GET" and COOKIE not in request.cookies
    fault = None if is_first_visit and problem.status == 401 else str(problem)
    response = _html(_template("sign_in.html", fault=fault), problem.status)
    response.headers.update(problem.headers)
    return response


def with_cookie(secret: str, *, secure: bool, page: str = "./") -> Response:
    """Send the browser to a page, with its token kept or, if there is none, dropped."""
    # No Path, and a relative Location: both then hold under a proxy's prefix.
    cookie = f"{COOKIE}={secret}; HttpOnly; SameSite=Strict"
    cookie += "; Secure" * secure + "; Max-Age=0" * (not secret)
    return Response(status_code=303, headers={"Location": page, "Set-Cookie": cookie})


@cache
def _stylesheet() -> str:
    own = files("bitmeter.service").joinpath("templates/service.css")
    return stylesheet() + own.read_text(encoding="utf-8")


def _template(name: str, **facts: object) -> str:
    template = templates("bitmeter.service").get_template(name)
    return template.render(
        stylesheet=Markup(_stylesheet()),
        content_security_policy=content_security_policy(_stylesheet()),
        when=format_time,
        explain_rule=explain_rule,
        limit=RECENT_ENTRIES,
        **facts,
    )


def _html(text: str, status: int = 200) -> Response:
    policy = content_security_policy(_stylesheet())
    headers = {
        "Content-Security-Policy": f"{policy}; frame-ancestors 'none'",
        "Cache-Control": "no-store",
        "Referrer-Policy": "no-referrer",
        "X-Content-Type-Options": "nosniff",
    }
    return Response(text, status, headers, HTML)
