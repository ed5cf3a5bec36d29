"""The helper: an auditor that holds half of each answer. Another organisation runs it."""
