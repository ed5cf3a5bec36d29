"""Speed, memory and storage, each beside a yardstick measured in the same run."""
