"""The library calls behind the commands, which join the ledger, protocol and auditor."""
