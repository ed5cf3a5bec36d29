"""Bit pushing: questions, devices, the aggregator, the coordinator and the estimators."""

from typing import TYPE_CHECKING

from ledger.lazy import lazy_exports

if TYPE_CHECKING:
    from protocol.domain import Domain
    from protocol.planning import plan
    from protocol.query import Query
    from protocol.result import Result
    from protocol.simulation import Population, simulate

__all__ = ["Domain", "Population", "Query", "Result", "plan", "simulate"]

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(
        __name__,
        {
            "protocol.query": ["Query"],
            "protocol.result": ["Result"],
            "protocol.domain": ["Domain"],
            "protocol.simulation": ["Population", "simulate"],
            "protocol.planning": ["plan"],
        },
    )
