"""Policies, costs, the meter and the signed log. Knows no private type."""
