"""Lets `python -m bitmeter` stand for the command."""

from bitmeter.cli import main

if __name__ == "__main__":
    main()
