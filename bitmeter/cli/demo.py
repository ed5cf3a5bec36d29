"""`demo`: the whole story on a generated fleet."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bitmeter.cli.arguments import cores
from bitmeter.cli.budget import say_budget
from bitmeter.cli.output import CHECK_FAILED, JsonFlag, progress, say, say_json
from bitmeter.cli.results import say_result

if TYPE_CHECKING:
    from bitmeter.api.demo import Asked, Audited
    from bitmeter.api.demo_helper import SmallGroup
    from ledger.budget.decisions import ClientBudget

_HEADINGS = {
    "first": "1. Ask each device for one bit, and estimate the mean age",
    "second": "2. Ask again: the policy allows one bit of age, ever",
    "noisy": "3. Ask about screen time, by platform. Half the answers are coin flips, for half a bit",
    "meter": "4. Read one device's meter",
    "audit": "5. Audit the exported log, with nothing but its public key",
    "tampered": "6. Change one byte in a copy of the log, and audit that",
    "helper": "7. Split each bit with a helper. Then edit the server to ignore the minimums",
}


def demo(
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="Keep the demo's files in this folder.")
    ] = None,
    devices: Annotated[
        int, typer.Option(min=500, max=1_000_000, metavar="N", help="The size of the fleet.")
    ] = 10_000,
    as_json: JsonFlag = False,
) -> None:
    """Meter, estimate, refuse and audit, on a generated fleet.

    Example: bitmeter demo
    """
    import tempfile

    from bitmeter.api.demo import Asked, Audited, demonstrate
    from bitmeter.api.demo_helper import SmallGroup

    if not as_json:
        say(f"{devices:,} generated devices, each with its own key and meter.")
    story: dict[str, object] = {}
    ok = True
    with tempfile.TemporaryDirectory(prefix="bitmeter-demo-") as scratch, progress() as report:
        steps = demonstrate(
            folder or Path(scratch), devices=devices, workers=min(cores(), 4), progress=report
        )
        for outcome in steps:
            if isinstance(outcome, Asked):
                step = outcome.step
                story[step] = outcome.result.as_dict() | {"truth": outcome.truth}
            elif isinstance(outcome, Audited):
                step, audit = outcome.step, outcome.audit
                story[step] = {"ok": audit.ok, "entries": audit.entries, "findings": audit.findings}
                ok &= audit.ok == (outcome.altered is None)
            elif isinstance(outcome, SmallGroup):
                step, story["helper"] = "helper", outcome
                ok &= outcome.signed_by_helper and not outcome.released
            else:
                step, story["meter"] = "meter", outcome
            if not as_json:
                say(f"\n{_HEADINGS[step]}")
                _narrate(outcome)
    if as_json:
        say_json({"ok": ok, **story})
    elif folder:
        say(f"\nEverything is in {folder}. Try next:")
        say(f"  bitmeter status {folder / 'ledger'}")
        say(
            f"  bitmeter audit {folder / 'export'} --key {folder / 'ledger/log.vkey'} --html r.html"
        )
    else:
        say("\nTo keep the ledger and explore it, give a folder: bitmeter demo DIR")
    if not ok:
        raise typer.Exit(CHECK_FAILED)


def _narrate(outcome: "Asked | ClientBudget | Audited | SmallGroup") -> None:
    from bitmeter.api.demo import Asked, Audited
    from bitmeter.api.demo_helper import SmallGroup

    if isinstance(outcome, Asked):
        if not outcome.result.reason:
            say(f"true mean, which the server never sees: {outcome.truth:.2f}")
        say_result(outcome.result)
    elif isinstance(outcome, SmallGroup):
        say(f"The server asks the helper for the sum of only {outcome.reports} devices' answers.")
        if outcome.released:
            say("Failed: the helper released it.")
        else:
            say(
                f"Refused: the helper opens no group under {outcome.min_cohort}, and signs for that."
            )
            say("The server is left with its own half of each answer, which is random.")
    elif not isinstance(outcome, Audited):
        say_budget(outcome)
    elif outcome.audit.ok:
        say(f"Passed: {outcome.audit.entries:,} entries replayed, no findings.")
        for guarantee in outcome.audit.guarantees:
            say(f"  {guarantee}")
    else:
        say(
            "Failed:"
            if outcome.altered is None
            else f"Caught. Entry {outcome.altered} was changed:"
        )
        for finding in outcome.audit.findings[:3]:
            say(f"  entry {finding.index}: {finding.message}")


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(demo)
