"""Metered statistics from one private bit at a time."""
