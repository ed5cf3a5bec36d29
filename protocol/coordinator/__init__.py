"""Running a query through the ledger: who is asked, in which round, and the result."""
