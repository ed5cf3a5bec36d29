"""Named, recurring queries: their file, their fit with the budgets, and running each period once."""
