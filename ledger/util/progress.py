"""How long work tells its caller how far it has come."""

from collections.abc import Callable

# Called with the name of the step, the amount done, and the whole amount.
Progress = Callable[[str, int, int], None]
