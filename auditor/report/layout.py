"""The page that the audit report and the service's status page share.

A template extends `layout.html`, which has the blocks `title` and `content`. It can call the
functions of `plots` by name, and use the filters `amount` and `number`.
"""

import hashlib
from functools import cache
from importlib.resources import files

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from auditor.report import phrases, plots
from ledger.formats.signing import format_base64


@cache
def stylesheet() -> str:
    """Return the CSS that every page embeds."""
    return files("auditor.report").joinpath("templates/style.css").read_text(encoding="utf-8")


@cache
def content_security_policy(style: str) -> str:
    """Return a policy under which a page runs no script, loads nothing and has only `style`."""
    digest = format_base64(hashlib.sha256(style.encode()).digest())
    return f"default-src 'none'; style-src 'sha256-{digest}'; base-uri 'none'; form-action 'self'"


def _as_text(value: object) -> object:
    return phrases.visible(value) if type(value) is str else value


@cache
def templates(*packages: str) -> Environment:
    """Return an escaping environment over the `templates` folders of `packages`, and our own."""
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(name) for name in (*packages, "auditor.report")]),
        autoescape=True,
        finalize=_as_text,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(amount=phrases.amount, number="{:,}".format)
    environment.globals.update(
        stylesheet=Markup(stylesheet()),
        content_security_policy=content_security_policy(stylesheet()),
        budget_bar=plots.budget_bar,
        column_chart=plots.column_chart,
        histogram=plots.histogram,
        time_chart=plots.time_chart,
    )
    return environment
