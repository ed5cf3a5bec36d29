"""A schedule file's keys, and the schedules that they stand for. It is read as a policy is."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from bitmeter.service.schedules.cadence import (
    LAST_DAY_OF_EVERY_MONTH,
    MONTH,
    Cadence,
    to_datetime,
    to_time,
)
from bitmeter.service.schedules.entries import Schedule
from ledger.formats.canonical import MAX_INTEGER
from ledger.formats.units import HOUR, MINUTE, SECOND
from ledger.policies.document import Document, load_document
from ledger.policies.fields import (
    Fault,
    Name,
    Number,
    Version,
    read_name,
    read_number,
    read_scalar,
    read_window,
    reads,
    whole_number,
    written_as,
)
from ledger.policies.problems import Problem, quote
from ledger.policies.schema import _schema_of
from ledger.policies.validation import Section, validate
from protocol.coordinator.state import MAX_PERIOD
from protocol.query import Query
from protocol.wire.messages import MAX_QUERIES_IN_FLIGHT

MAX_SCHEDULES = MAX_QUERIES_IN_FLIGHT
MAX_NAME_LENGTH = 100  # As for any query's name.

_YEARS = range(2000, 2200)
_PERIODS = "a whole number and a unit (90s, 30m, 24h, 7d; at most 31d), or month"
_PERIODS_IN_WORDS = {
    "hour": "1h",
    "hourly": "1h",
    "day": "24h",
    "daily": "24h",
    "week": "7d",
    "weekly": "7d",
    **dict.fromkeys(["month", "monthly", "1mo", "1 month", "1month"], MONTH),
}
_ANCHORS = "a time in UTC, like 06:00, 2027-01-04 or 2027-01-04T06:00Z"
_TIME_OF_DAY = re.compile(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::([0-5][0-9]))?(?:Z| ?UTC)?")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:.*)?")
_CONDITIONS = "attributes and their values, like {country: [DE, FR]}"
_EXAMPLE = {"daily-age": {"every": "24h", "metric": "age"}}


def _read_every(value: object) -> int | None:
    text = read_scalar(value, _PERIODS)
    if text == MONTH:
        return None
    try:
        every = read_window(text)
    except Fault as fault:
        every, advice = None, fault.suggestion
    else:
        advice = ""
    if every is not None and every <= MAX_PERIOD:
        return every
    if text.lower() in _PERIODS_IN_WORDS:
        advice = f"write {_PERIODS_IN_WORDS[text.lower()]}"
    elif not advice or "lifetime" in advice:
        advice = f"write {_PERIODS}"
    raise Fault(f"is {quote(text)}, which is not a period", advice)


def _read_anchor(value: object) -> int:
    text = read_scalar(value, _ANCHORS)
    if clock := _TIME_OF_DAY.fullmatch(text):
        return int(clock[1]) * HOUR + int(clock[2]) * MINUTE + int(clock[3] or 0) * SECOND
    try:
        moment = datetime.fromisoformat(re.sub(" ?UTC$", "", text))
    except ValueError:
        moment = None
    if not (moment and _DATE.fullmatch(text) and moment.year in _YEARS) or moment.microsecond:
        raise Fault(f"is {quote(text)}", f"write {_ANCHORS}")
    if moment.utcoffset():
        in_utc = moment.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        raise Fault("is not in UTC, and periods do not follow summer time", f"write {in_utc}")
    return to_time(moment.replace(tzinfo=UTC))


def _read_schedule_name(value: object) -> str:
    name = read_name(value)
    if len(name) > MAX_NAME_LENGTH:
        raise Fault(f"is over {MAX_NAME_LENGTH} characters long", "shorten it")
    if name != name.strip():
        raise Fault("has a space at one end", "remove it")
    return name


def _read_names(value: object) -> tuple[str, ...]:
    if value == []:
        raise Fault("is empty", "fill it in, or leave it out")
    return tuple(map(read_name, value if isinstance(value, list) else [value]))


def _read_attributes(value: object) -> tuple[str, ...]:
    if isinstance(value, str) and "," in value:
        raise Fault(f"is {quote(value)}, which is one name", "put several in [ ], like [a, b]")
    return _read_names(value)


def _read_conditions(value: object) -> tuple[str, ...]:
    """Read a mapping, or conditions as the flag spells them. Their order means nothing."""
    if value in ("", [], {}):
        raise Fault("is empty", f"write {_CONDITIONS}, or leave it out to ask everyone")
    pairs = []
    if isinstance(value, dict):
        for name, values in value.items():
            if "=" in name:
                raise Fault(f"has the attribute {quote(name)}", f"write {_CONDITIONS}", name)
            try:
                pairs += [(name, each) for each in _read_names(values)]
            except Fault as fault:
                raise Fault(fault.cause, "write a value, or several like [DE, FR]", name) from None
    else:
        for condition in value if isinstance(value, list) else [value]:
            if not isinstance(condition, str) or condition.count("=") != 1 or "!=" in condition:
                raise Fault("is not a mapping", f"write {_CONDITIONS}")
            name, _, wanted = condition.partition("=")
            pairs.append((name, wanted))
    return tuple(sorted({f"{name.strip()}={wanted.strip()}" for name, wanted in pairs}))


def _read_switch(value: object) -> bool:
    text = read_scalar(value, "true or false")
    if text.lower() not in ("true", "false"):
        raise Fault(f"is {quote(text)}", "write true or false")
    return text.lower() == "true"


def _read_numbers(value: object) -> tuple[str, ...]:
    if not isinstance(value, list):
        raise Fault("is not a list", "write numbers in [ ], like [0.5, 0.5, 0.1]")
    return tuple(map(read_number, value))


_ONE_OR_MORE = written_as(["string", "number", "boolean", "array"])
_Count = Annotated[int | None, reads(whole_number(1, MAX_INTEGER)), written_as("integer")]
_Switch = Annotated[bool | None, reads(_read_switch), written_as("boolean")]


class ScheduleSection(Section, title="schedule"):
    """A query, and how often to ask it. The query's keys are the flags of `query start`."""

    every: Annotated[
        int | None, reads(_read_every), written_as("string", pattern="^(month|[0-9]+ ?[smhd])$")
    ] = Field(description="How long each period lasts.", examples=["24h"])
    anchor: Annotated[int, reads(_read_anchor), written_as("string")] = Field(
        0, description="When periods begin, in UTC: 06:00, or a date before which none does."
    )
    metric: Annotated[tuple[str, ...], reads(_read_names), _ONE_OR_MORE] = Field(
        description="The metric, or a list of two.", examples=["age"]
    )
    stat: Name | None = Field(None, description="The statistic. The default is the mean.")
    purpose: Name | None = Field(None, description="The purpose, if the policy has purposes.")
    epsilon: Number = Field(None, description="Noise, as epsilon a bit.")
    keep: Number = Field(None, description="Noise, as the chance that a bit is not a coin.")
    where: Annotated[
        tuple[str, ...], reads(_read_conditions), written_as(["object", "array", "string"])
    ] = Field((), description="Ask only clients with these attributes, like {country: [DE, FR]}.")
    by: Annotated[tuple[str, ...], reads(_read_attributes), _ONE_OR_MORE] = Field(
        (), description="Attributes that divide the clients into segments."
    )
    baseline: Name | None = Field(None, description="The segment to compare the others with.")
    sample: Number = Field(None, description="Ask only this share of the clients.")
    bits_per_client: _Count = Field(None, description="Private bits that each client gives.")
    method: Name | None = Field(None, description="The estimator. The default is auto.")
    q: Number = Field(None, description="Which quantile.")
    bins: _Count = Field(None, description="The most bins of a histogram.")
    order: _Count = Field(None, description="Which central moment.")
    trim: Number = Field(None, description="Cap this outer share of the values.")
    find_range: _Switch = Field(None, description="Clip to where the values are found to lie.")
    raw: _Switch = None
    alpha: Number = None
    gamma: Number = None
    delta: Number = None
    caching: _Switch = None
    squash: Number = None
    signed: Name | None = None
    device_chosen: _Switch = None
    bit_means: Annotated[
        tuple[str, ...] | None, reads(_read_numbers), written_as("array", items={"type": "number"})
    ] = None

    @model_validator(mode="after")
    def _begins_in_every_month(self) -> Self:
        if self.every is None and to_datetime(self.anchor).day > LAST_DAY_OF_EVERY_MONTH:
            advice = f"choose a day from 1 to {LAST_DAY_OF_EVERY_MONTH}"
            raise Fault("is a day that some months lack", advice, "anchor")
        return self


class ScheduleFile(Section, title="schedule file"):
    """Queries that are asked again in each period."""

    version: Version = Field(description="The version of this file format.", examples=[1])
    schedules: dict[Annotated[str, reads(_read_schedule_name)], ScheduleSection] = Field(
        description="Each schedule, under its name.", examples=[_EXAMPLE]
    )

    @field_validator("schedules", mode="before")
    @classmethod
    def _are_named_and_few(cls, given: object) -> object:
        example = "{daily-age: {every: 24h, metric: age}}"
        if given == "":
            raise Fault("is empty", f"write schedules like {example}, or {{}} for none")
        if isinstance(given, list):
            raise Fault("is a list", f"put each schedule under its name, like {example}")
        if isinstance(given, dict) and len(given) > MAX_SCHEDULES:
            advice = "ask about several segments in one schedule, with `by`"
            raise Fault(f"has {len(given):,} schedules, and the limit is {MAX_SCHEDULES}", advice)
        return given


@dataclass(frozen=True)
class Source:
    """The schedules in a file, by name, and the way back to their lines."""

    schedules: dict[str, Schedule]
    document: Document

    def problem(self, name: str, key: str, cause: str, suggestion: str) -> Problem:
        """Pin a problem to a schedule's key or, if that is not written, to its name."""
        return self.document.problem(("schedules", name, key), cause, suggestion)


def load_schedules(path: str | Path) -> Source:
    """Read a schedule file. Raises PolicyError with every problem in it."""
    document = load_document(path, "the schedule file")
    sections = validate(document, ScheduleFile).schedules
    return Source({name: _schedule(section) for name, section in sections.items()}, document)


def schedule_schema() -> dict[str, Any]:
    """Return the JSON Schema (2020-12) of a schedule file."""
    return _schema_of(ScheduleFile)


def _schedule(section: ScheduleSection) -> Schedule:
    options = {key: value for key, value in section if value is not None}
    cadence = Cadence(options.pop("every", None), options.pop("anchor"))
    return Schedule(cadence, Query(metrics=options.pop("metric"), **options))
