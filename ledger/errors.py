"""The error families. A message names the place, the cause and the fix, and nothing private."""


class BitmeterError(Exception):
    """Base of every error that bitmeter raises on purpose."""


class InputError(BitmeterError, ValueError):
    """The caller's file, argument or request is wrong. Nothing was charged."""


class VerificationError(BitmeterError):
    """Evidence from another party (a note, proof, entry, grant or report) does not hold."""


class StoreError(BitmeterError):
    """The store could not be read or written. A write may have landed, but nothing was released."""


class DamagedLedgerError(StoreError):
    """The store's tables contradict the log, so the ledger refuses to decide anything."""
