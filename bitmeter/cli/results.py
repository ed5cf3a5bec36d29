"""Printing a query's result, for `run`, `query` and `demo`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import typer

from bitmeter.cli.budget import spent_in_words
from bitmeter.cli.output import REFUSED, say, say_json, say_table, warn
from ledger.util.text import counted

if TYPE_CHECKING:
    from protocol.coordinator.result import Result


_SEGMENT_NOTES_SHOWN = 8


def finish_with(result: "Result", as_json: bool, warned: Sequence[str] = ()) -> None:
    """Print a query's result, and exit 3 if the policy left it without an estimate."""
    if as_json:
        say_json(result.as_dict())
        for line in filter(None, (result.reason, *result.notes)):
            if line not in warned:
                warn(line)
    else:
        say_result(result)
    if result.reason:
        raise typer.Exit(REFUSED)


def say_result(result: "Result") -> None:
    """Print a query's result for a person."""
    from ledger.budget.decisions import explain_rule
    from ledger.formats.units import format_time
    from protocol.coordinator.state import ASKED_BY_RUN
    from protocol.estimators import describe

    if result.reason:
        say(f"{'Refused' if result.status == 'refused' else 'No estimate'}: {result.reason}.")
    elif result.status == "planned":
        say("A dry run: nothing was written. The query would run.")
    else:
        for line in describe(result.details):
            say(line)
    if result.segments:
        _say_segments(result)
    is_attributed = result.name or result.asked_by not in (None, ASKED_BY_RUN)
    if result.period and result.period.end and is_attributed:
        name = f"{result.name}: " if result.name else ""
        start, end = format_time(result.period.start), format_time(result.period.end)
        say(f"{name}Asked by {result.asked_by}, from {start} to {end}")
    say(
        f"Clients: {result.granted:,} {'to be granted' if result.status == 'planned' else 'granted'}, "
        f"{result.refused:,} refused, "
        f"{result.reports:,} valid reports in {counted(result.rounds, 'round')}"
    )
    if result.unused and not result.reason:
        say(f"  {result.unused:,} of the reports are not in the estimate")
    for rule, count in sorted(result.refusals.items(), key=lambda item: -item[1]):
        say(f"  {count:,} refused by {rule}: {explain_rule(rule)}")
    if result.granted:
        say(f"Cost to each: {spent_in_words(result.cost)}")
        say(f"An answer tells at most {result.information_bound:.3g} bit of information.")
    else:
        say("Nobody was charged.")
    for note in result.notes:
        if result.reason or note not in result.details.notes:
            say(f"Note: {note}")


def _say_segments(result: "Result") -> None:
    from protocol.coordinator.result import describe_figure, describe_parts

    names, labels = list(result.segments[0].segment), result.details.labels
    has_baseline = any(each.difference is not None for each in result.segments)
    header = [*names, *(["part"] if labels else []), "reports", "estimate (95% interval)"]
    header += ["difference from the baseline"] if has_baseline else []
    rows, notes = [], dict[str, list[str]]()
    for each in result.segments:
        values = ["(none)" if value is None else value for value in each.segment.values()]
        if each.withheld:
            rows.append([*values, *(["-"] if labels else []), "-", "withheld: too few clients"])
        estimates = describe_figure(result, each)
        differences = describe_parts(each.difference, each.difference_interval)
        for part, estimate in enumerate(estimates):
            label = [labels[part]] if labels else []
            rows.append(
                [*values, *label, f"{each.reports:,}", estimate, *differences[part : part + 1]]
            )
        for note in set(each.notes) - set(result.notes):
            notes.setdefault(note, []).append(" ".join(values))
    say_table(header, [row + [""] * (len(header) - len(row)) for row in rows])
    for note, segments in list(notes.items())[:_SEGMENT_NOTES_SHOWN]:
        others = f" and {len(segments) - 1:,} more" if segments[1:] else ""
        say(f"note on {segments[0]}{others}: {note}")
