"""Checks a log against its promises, trusting nothing but a public key."""
