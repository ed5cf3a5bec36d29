"""A device's judgement and memory. It loads no server code."""
