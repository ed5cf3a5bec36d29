"""Checks a document against a pydantic model, and words each error for the file's author."""

from collections.abc import Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from ledger.policies.document import Document, Place
from ledger.policies.fields import Fault
from ledger.policies.problems import PolicyError, Problem, closest, quote

MAX_PROBLEMS = 100


class Section(BaseModel):
    """A mapping with a closed set of keys. `title` is what messages call it."""

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, defer_build=True)


S = TypeVar("S", bound=Section)


def validate(document: Document, model: type[S], context: object = None) -> S:
    """Return the document as `model`, or raise a PolicyError with every problem in it."""
    problems = list(document.problems)
    try:
        result = model.model_validate(document.data, context=context)
    except ValidationError as failure:
        errors = failure.errors(include_url=False)[:MAX_PROBLEMS]
        if untold := failure.error_count() - len(errors):
            more = f"the file has {untold:,} more problems than are listed"
            problems.append(Problem(document.filename, None, more, "fix these, and check again"))
        # A misspelt key is one mistake, though it also leaves the right key missing.
        misspelt = {
            (*error["loc"][:-1], _meant(model, error["loc"]))
            for error in errors
            if error["type"] == "extra_forbidden"
        }
        for error in errors:
            absent = error["type"] == "missing" or error["input"] is None
            if not (absent and error["loc"] in misspelt):
                problems.append(document.problem(*_describe(model, error)))
        raise PolicyError(problems) from None
    if problems:
        raise PolicyError(problems)
    return result


def _describe(model: type[Section], error: Mapping[str, Any]) -> tuple[Place, str, str]:
    place, kind, given = error["loc"], error["type"], error["input"]
    if isinstance(fault := error.get("ctx", {}).get("error"), Fault):
        if place[-1:] == ("[key]",) and len(place) % 2:
            cause = f"the name {quote(given)} under {_path(place[:-2])} {fault.cause}"
            return place[:-1], cause, fault.suggestion
        place = (*place, *fault.inside)
        return place, f"{_path(place)} {fault.cause}", fault.suggestion
    if kind == "extra_forbidden":
        cause = f"{quote(place[-1])} is not a key of {_title(_section_at(model, place[:-1]))}"
        return place, cause, _advice_on_key(model, place, given)
    if kind == "missing":
        example = _section_at(model, place[:-1]).model_fields[place[-1]].examples
        advice = f"add it, like `{place[-1]}: {_flow(example[0])}`" if example else "add it"
        return place, f"{_path(place[:-1])} has no {place[-1]}", advice
    if given == "" or kind == "too_short":
        if kind == "model_type":
            return place, f"{_path(place)} is empty", _keys(_section_at(model, place))
        return place, f"{_path(place)} is empty", "fill it in, and check the indentation below it"
    if kind == "list_type":
        advice = "start each item with `- `, or put the items in [ ]"
        return place, f"{_path(place)} is not a list", advice
    if kind in ("dict_type", "model_type"):
        advice = "write `key: value` pairs, with a space after each colon and no `- ` before them"
        return place, f"{_path(place)} is not a mapping", advice
    return place, f"{_path(place)}: {error['msg']}", "correct it"


def _advice_on_key(model: type[Section], place: Place, value: object) -> str:
    key, here = str(place[-1]), _section_at(model, place[:-1])
    if key.isdigit() and value == "":
        return "a comma ends a value: write numbers like 1000 or 0.5"
    if ":" in key:
        return "put an ordinary space after the colon"
    if homes := [_title(home) for home in _sections(model) if key in home.model_fields]:
        instead = f", or write {meant}" if (meant := _meant(model, place)) else ""
        return f"it belongs to {' or '.join(homes)}: check its indentation{instead}"
    if meant := _meant(model, place):
        return f"did you mean {meant}?"
    for section in _sections(model):
        if isinstance(value, dict) and value and value.keys() <= section.model_fields.keys():
            return f"it looks like {_title(section)}: check its indentation"
    return _keys(here)


def _meant(model: type[Section], place: Place) -> str | None:
    return closest(str(place[-1]), _section_at(model, place[:-1]).model_fields)


def _keys(section: type[Section]) -> str:
    return f"{_title(section)} takes {', '.join(section.model_fields)}"


def _title(section: type[Section]) -> str:
    return f"a {section.model_config.get('title')}"


def _inner(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_inner, get_args(annotation))), None)


def _section_at(model: type[Section], place: Place) -> type[Section]:
    # Sections nest only through lists and named mappings, so every other step is a field.
    for step in place[::2]:
        model = _inner(model.model_fields[str(step)].annotation) or model
    return model


def _sections(model: type[Section]) -> list[type[Section]]:
    inner = filter(None, (_inner(field.annotation) for field in model.model_fields.values()))
    return list(dict.fromkeys([model, *(found for part in inner for found in _sections(part))]))


def _path(place: Place) -> str:
    steps = (
        f"[{step}]" if isinstance(step, int) else f".{step if _is_plain(step) else quote(step)}"
        for step in place
    )
    return "".join(steps).removeprefix(".") or "the file"


def _is_plain(name: str) -> bool:
    return name.isprintable() and 0 < len(name) <= 60


def _flow(example: object) -> str:
    return str(example).replace("'", "")
