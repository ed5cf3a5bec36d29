"""Error and coverage of every method. Run `python -m benchmarks.accuracy --help`."""
