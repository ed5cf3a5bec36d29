"""One log with its meters. `commit.py` decides a grant; `shard.py` makes it durable and signs it."""
