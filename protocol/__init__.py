"""Bit pushing: questions, devices, the aggregator, the coordinator and the estimators."""

from typing import TYPE_CHECKING

from ledger.util.lazy import lazy_exports

if TYPE_CHECKING:
    from protocol.coordinator.result import Result as Result
    from protocol.query import Query as Query
    from protocol.simulation.accuracy import Population as Population
    from protocol.simulation.accuracy import simulate as simulate
    from protocol.simulation.planning import plan as plan
    from protocol.wire.domain import Domain as Domain
else:
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "protocol.coordinator.result": ["Result"],
            "protocol.query": ["Query"],
            "protocol.simulation.accuracy": ["Population", "simulate"],
            "protocol.simulation.planning": ["plan"],
            "protocol.wire.domain": ["Domain"],
        },
    )
