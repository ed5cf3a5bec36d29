"""Queries from submission to result, and the thread that moves them on."""
