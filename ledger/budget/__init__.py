"""Costs, the meter and its decisions. It is pure, and every device runs it too."""
