"""Key files, and their encryption under a passphrase."""
