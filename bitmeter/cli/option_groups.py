"""Options that several commands share, declared once and handed over as one dictionary."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

Command = Callable[..., None]


def option_group(argument: str, declaration: Callable[..., object]) -> Callable[[Command], Command]:
    """Make a decorator that puts the parameters of `declaration` in place of `argument`.

    `declaration` is a function whose parameters are typer options. The command receives
    `argument` as a dictionary: what `declaration` returns when called with their values, or the
    values themselves by name if it returns None. Decorators made here stack in any order.
    """
    options = inspect.signature(declaration, eval_str=True).parameters

    def decorate(command: Command) -> Command:
        own = inspect.signature(command, eval_str=True).parameters
        if argument not in own:
            raise TypeError(f"{command.__name__} needs a parameter named {argument}")
        parameters = [
            parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for name, kept in own.items()
            for parameter in (options.values() if name == argument else [kept])
        ]

        @functools.wraps(command)
        def gather(**given: Any) -> None:
            values = {name: given.pop(name, option.default) for name, option in options.items()}
            group = declaration(**values)
            command(**given, **{argument: values if group is None else group})

        gather.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        gather.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return gather

    return decorate
