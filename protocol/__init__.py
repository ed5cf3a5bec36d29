"""Bit pushing: questions, devices, the aggregator, the coordinator and the estimators."""

from typing import TYPE_CHECKING

from ledger.util.lazy import lazy_exports

if TYPE_CHECKING:
    from protocol.coordinator.result import Result
    from protocol.query import Query
    from protocol.simulation.accuracy import Population, simulate
    from protocol.simulation.planning import plan
    from protocol.wire.domain import Domain

__all__ = ["Domain", "Population", "Query", "Result", "plan", "simulate"]

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(
        __name__,
        {
            "protocol.query": ["Query"],
            "protocol.coordinator.result": ["Result"],
            "protocol.wire.domain": ["Domain"],
            "protocol.simulation.accuracy": ["Population", "simulate"],
            "protocol.simulation.planning": ["plan"],
        },
    )
