"""The analysts' page: each schedule over time."""
