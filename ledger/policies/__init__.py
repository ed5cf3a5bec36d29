"""Policies as code. Nothing is imported here, so that a device can diff without loading YAML."""
