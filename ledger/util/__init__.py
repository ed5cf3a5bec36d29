"""Small helpers that know nothing of budgets or logs: files, clocks, URLs, text."""
