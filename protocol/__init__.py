"""Bit pushing: questions, devices, the aggregator, the coordinator and the estimators."""

from typing import TYPE_CHECKING

from ledger.lazy import lazy_exports

if TYPE_CHECKING:
    from protocol.query import Query
    from protocol.result import Result

__all__ = ["Query", "Result"]

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(
        __name__, {"protocol.query": ["Query"], "protocol.result": ["Result"]}
    )
