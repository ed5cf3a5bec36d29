"""The checks of one shard's log: its checkpoint, tree, signers, budgets and signatures."""
