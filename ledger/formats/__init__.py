"""Everything an outsider must parse to check a log. No budget arithmetic lives here."""
