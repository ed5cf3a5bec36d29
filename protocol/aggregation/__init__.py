"""Turning a round's sealed reports into a tally. Only this package holds a round's key."""
