"""A ledger's witnesses, and gathering their cosignatures."""
