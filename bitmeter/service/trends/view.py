"""What the analysts' page shows for one token: every schedule in brief, or one in full."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import urlencode

from markupsafe import Markup

from auditor.report.phrases import visible
from bitmeter.remote.listing import selection_of
from bitmeter.service.queries.listing import page_of
from bitmeter.service.queries.query_service import QueryService
from bitmeter.service.schedules.entries import Entries
from bitmeter.service.trends.plot import Scale, period_label, plot
from bitmeter.service.trends.series import History, Key, Series
from ledger.errors import InputError
from ledger.stores.result_tables import Selection
from protocol.coordinator.results import statistic_of
from protocol.coordinator.state import ASKED_BY_SCHEDULE

PARAMETERS = {
    "name": "One schedule to show in full.",
    "segment": "Only segments whose names hold this text.",
    "part": "Only this part of a vector, histogram or shares.",
    "page": "Which page of plots, or of schedules, from 1.",
    "after": "Where in the schedule's past to begin.",
}
_SCHEDULES_A_PAGE = 8
_PLOTS_IN_BRIEF, _PLOTS_IN_FULL = 6, 24
_PERIODS_IN_BRIEF, _PERIODS_IN_FULL = 30, 60
_MOST_PAGE_DIGITS = 9


@dataclass(frozen=True)
class Figure:
    """One series as it is drawn."""

    title: str
    series: Series
    svg: Markup


@dataclass(frozen=True)
class Section:
    """One schedule. `total` counts the plots that it has, of which `estimates` are shown."""

    name: str
    history: History
    total: int
    estimates: list[Figure]
    differences: list[Figure]


def facts_for(
    queries: QueryService, purposes: Sequence[str | None], given: Mapping[str, str]
) -> dict[str, object]:
    """Return what `results.html` is filled with."""
    given = {key: value for key, value in given.items() if value}
    selection = selection_of(given.get("name"), after=given.get("after"))
    selection = selection._replace(purposes=purposes, asked_by=ASKED_BY_SCHEDULE)
    number = given.get("page", "1")
    if not number.isdecimal() or len(number) > _MOST_PAGE_DIGITS:
        raise InputError("`page` is a whole number, from 1")
    if selection.name:
        history = History(page_of(queries, selection, _PERIODS_IN_FULL))
        keys = history.keys(given.get("segment", "").strip(), given.get("part"))
        page, pages, shown = _page(int(number), len(keys), _PLOTS_IN_FULL)
        sections = [_section(selection.name, history, keys[shown], len(keys))]
    else:
        names = _schedule_names(queries, selection)
        page, pages, shown = _page(int(number), len(names), _SCHEDULES_A_PAGE)
        sections = [_in_brief(queries, selection._replace(name=name)) for name in names[shown]]

    def link(**changes: object) -> str:
        return "?" + urlencode({key: value for key, value in (given | changes).items() if value})

    return {
        "origin": queries.ledger.shards[0].origin,
        "purposes": [purpose for purpose in purposes if purpose],
        "sections": sections,
        "given": given,
        "page": page,
        "pages": pages,
        "link": link,
        "period_label": period_label,
        "statistic_of": statistic_of,
    }


def _page(wanted: int, count: int, size: int) -> tuple[int, int, slice]:
    pages = max(1, -(-count // size))
    page = min(max(wanted, 1), pages)
    return page, pages, slice((page - 1) * size, page * size)


def _schedule_names(queries: QueryService, selection: Selection) -> list[str]:
    """Those that have results, though they may be removed, and those that have none yet."""
    planned = {
        name
        for name, entry in Entries(queries.ledger.shards[0].records).all().items()
        if not entry.is_removed and entry.schedule.query.purpose in (selection.purposes or ())
    }
    return sorted(planned | queries.coordinator.results.names(selection))


def _in_brief(queries: QueryService, selection: Selection) -> Section:
    history = History(page_of(queries, selection, _PERIODS_IN_BRIEF))
    keys = history.keys()
    return _section(selection.name or "", history, keys[:_PLOTS_IN_BRIEF], len(keys))


def _section(name: str, history: History, keys: list[Key], total: int) -> Section:
    differences = [history.series(key, of_differences=True) for key in keys]
    # A baseline has no difference, or one of exactly nothing.
    differences = [each for each in differences if any(map(any, each.values))]
    return Section(
        name,
        history,
        total,
        _figures([history.series(key) for key in keys], are_differences=False),
        _figures(differences, are_differences=True),
    )


def _figures(series: list[Series], *, are_differences: bool) -> list[Figure]:
    """Plots of the same part share a scale, so that segments can be compared by eye."""
    scales = {
        part: Scale.covering(
            (value for each in series if each.key.part == part for value in each.values),
            with_zero=are_differences,
        )
        for part in {each.key.part for each in series}
    }
    figures = []
    for each in series:
        title = each.key.segment or "All clients"
        if each.key.part is not None:
            title += f": {each.key.part}"
        what = "Difference from the baseline" if are_differences else "Estimate"
        words = f"{what} over time, {visible(title)}. Its table follows."
        svg = plot(each, scales[each.key.part], words, marks_zero=are_differences)
        figures.append(Figure(title, each, svg))
    return figures
