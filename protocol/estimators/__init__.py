"""Pure estimators: they plan rounds and read tallies, and know nothing of ledgers or devices."""

from collections.abc import Generator, Sequence

from ledger.errors import InputError
from protocol.domain import Domain
from protocol.estimators.answers import Task, in_rounds
from protocol.estimators.pushing import DELTA, push
from protocol.estimators.result import Estimate, describe
from protocol.estimators.setting import Setting, apportion
from protocol.estimators.targets import Target, Window
from protocol.query import Query
from protocol.rounds import RoundPlan, Tally

__all__ = ["Estimate", "Setting", "check_query", "describe", "minimum_cohort", "steps"]


def check_query(query: Query, domains: Sequence[Domain]) -> None:
    """Raise InputError unless devices with these domains can answer the query."""
    if query.stat != "mean" or query.method not in ("auto", "weighted", "adaptive"):
        raise InputError("ask for the mean, by auto, weighted or adaptive")
    if len(domains) != 1 or domains[0].categories or domains[0].length:
        raise InputError("the mean takes one numeric metric")


def minimum_cohort(setting: Setting) -> int:
    """Return the fewest eligible clients with which the query runs."""
    return max(setting.min_cohort, setting.min_cell)


def steps(setting: Setting) -> Generator[RoundPlan, Tally | None, Estimate]:
    """Yield each round's plan, take its tally, and return the estimate."""
    return in_rounds(_mean(setting), setting.bits)


def _mean(setting: Setting) -> Task[Estimate]:
    method = "weighted" if setting.query.method == "weighted" else "adaptive"
    [domain] = setting.domains
    sizes = [setting.cohort]
    if method == "adaptive" and setting.cohort >= 2 * setting.round_room:
        sizes = apportion(setting.cohort, [DELTA, 1 - DELTA], setting.round_room).tolist()
    mean = yield from push(setting, Target.of(domain), Window(0, domain.steps), sizes)
    if not mean.known:
        return Estimate(stat="mean", method=method, notes=("Too few clients answered.",))
    span = mean.span.within(0, domain.steps).through(domain.value)
    return Estimate(
        stat="mean",
        method=method,
        estimate=span.value,
        interval=span[1:],
        clipped_at=domain.value(domain.steps),
        share_above=0.0,
        clipped_below=domain.value(0),
        share_below=0.0,
    )
