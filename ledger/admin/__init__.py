"""Operators' tools that take an open `Ledger`: backups, keys, proposals and reports."""
