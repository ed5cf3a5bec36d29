"""Making, checking and repairing a ledger's folder and stores. `Ledger` calls these."""
