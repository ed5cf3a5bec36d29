"""The work that requests cause in one shard, batched so that they share commits."""
