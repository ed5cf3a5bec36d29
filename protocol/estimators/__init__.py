"""Pure estimators: they plan rounds and read tallies, and know nothing of ledgers or devices."""

from protocol.estimators.checks import check_query, minimum_cohort
from protocol.estimators.result import Estimate, describe
from protocol.estimators.setting import Setting
from protocol.estimators.statistics import steps

# A query is resumed by replaying its tallies, which needs the plans that they answered. Raise this
# with any change that can give the same tallies other plans.
VERSION = 2

__all__ = ["VERSION", "Estimate", "Setting", "check_query", "describe", "minimum_cohort", "steps"]
