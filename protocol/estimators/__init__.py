"""Pure estimators: they plan rounds and read tallies, and know nothing of ledgers or devices."""

from protocol.estimators.checks import check_query, minimum_cohort
from protocol.estimators.result import Estimate, describe
from protocol.estimators.setting import Setting
from protocol.estimators.statistics import steps

__all__ = ["Estimate", "Setting", "check_query", "describe", "minimum_cohort", "steps"]
