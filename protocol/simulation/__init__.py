"""Accuracy without a ledger: the real estimators on arrays of values."""
