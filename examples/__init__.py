"""Whole programs that use bitmeter. They are not installed with it."""
