"""`device`: one real device, and its owner's controls."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bitmeter.cli.budget import spent_in_words
from bitmeter.cli.device_answers import DeviceDir, answer, showing_warnings, visit, warn_of_proposal
from bitmeter.cli.device_erase import erase
from bitmeter.cli.output import (
    CHECK_FAILED,
    JsonFlag,
    printable,
    say,
    say_json,
    say_table,
    warn,
)
from bitmeter.cli.query import UnsafeHttp
from ledger.errors import InputError

if TYPE_CHECKING:
    from bitmeter.remote import RemoteDevice
    from bitmeter.remote.local_device import DeviceStatus, Proposal
    from ledger.budget.meter import RuleUsage

MetricName = Annotated[str, typer.Argument(metavar="METRIC", help="One of the policy's metrics.")]

_DISCLOSURES_LISTED = 20


def _open(folder: Path) -> "RemoteDevice":
    from bitmeter.remote import RemoteDevice

    return RemoteDevice(folder)


def enrol(
    folder: DeviceDir,
    url: Annotated[
        list[str], typer.Argument(metavar="URL...", help="The service, at one or more addresses.")
    ],
    token: Annotated[
        str,
        typer.Option(
            "--token", metavar="TOKEN", envvar="BITMETER_ENROLMENT_TOKEN", help="From the platform."
        ),
    ],
    key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The ledger's log.vkey, to pin.")
    ] = None,
    trust_server_key: Annotated[
        bool, typer.Option("--trust-server-key", help="Pin whatever key the service claims.")
    ] = False,
    witness: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="A witness's key. May be repeated.")
    ] = None,
    quorum: Annotated[
        int | None, typer.Option(metavar="N", help="How many must cosign (default: a majority).")
    ] = None,
    policy: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The policy to pin (default: the one the service shows)."
        ),
    ] = None,
    helper: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A helper.vkey. Answer only through that helper."),
    ] = None,
    tier: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Keep this tier's limits, whatever the service says."),
    ] = None,
    unsafe_http: UnsafeHttp = False,
    as_json: JsonFlag = False,
) -> None:
    """Make a device: its own key and meter, with the log's key and the policy pinned.

    Example: bitmeter device enrol phone http://127.0.0.1:8000 --token TOKEN --key ledger/log.vkey
    """
    from bitmeter.remote import RemoteDevice
    from ledger.policies.explain import explain_policy

    with (
        showing_warnings(),
        RemoteDevice.enrol(
            folder,
            url,
            token,
            key=key,
            trust_server_key=trust_server_key,
            witnesses=witness or (),
            quorum=quorum,
            policy=policy,
            helper=helper,
            tiers=tier or (),
            unsafe_http=unsafe_http,
        ) as device,
    ):
        state, promises = device.status(), explain_policy(device.policy).sentences
    if trust_server_key:
        warn(f"warning: pinned {state.log_key} on the service's word; check it with the platform")
    if state.proposal:
        warn_of_proposal(folder)
    if as_json:
        say_json(state)
        return
    say(f"Enrolled {folder} as client {state.client}. It keeps to the policy {state.policy}:")
    for sentence in promises:
        say(f"  {sentence}")
    _say_tiers(state)


def status(folder: DeviceDir, as_json: JsonFlag = False) -> None:
    """Say what has left this device, and what remains. It needs no network.

    Example: bitmeter device status phone
    """
    with _open(folder) as device:
        state = device.status()
    if as_json:
        say_json(state)
    else:
        _say_status(state, folder)


def _say_status(state: "DeviceStatus", folder: Path) -> None:
    from ledger.formats.units import format_time
    from protocol.wire.standing import replaced_in_words

    paused = ", paused" if state.paused else ""
    say(f"Client {state.client} of {state.urls[0]}{paused}")
    if state.revoked is not None:
        say(f"It takes no part: its client was revoked at {format_time(state.revoked)}.")
    elif state.replaced is not None:
        say(f"It takes no part: {replaced_in_words(state.replaced)}.")
    elif state.took_over is not None:
        say(f"It took another device's place at {format_time(state.took_over)}.")
    if state.alarm:
        say(f"It rejected the service's last word: {state.alarm}.")
    elif past := state.last_alarm:
        say(f"At {format_time(past.time)} it rejected the service's word: {past.message}.")
    if state.opted_out:
        say(f"It answers nothing about {', '.join(state.opted_out)}.")
    _say_tiers(state)
    _say_helper(state)
    if state.disclosures:
        say(f"\nWhat has left this device: {spent_in_words(state.spent)}")
    else:
        say("\nNothing private has left this device.")
    if earlier := len(state.disclosures[:-_DISCLOSURES_LISTED]):
        say(f"  {earlier:,} earlier answers, which --json lists, and then")
    for each in state.disclosures[-_DISCLOSURES_LISTED:]:
        say(f"  {format_time(each.time)}  {each.gave}: {each.question}")
    _say_remaining(f"the policy {state.policy}", state.budgets)
    if state.owner_budgets is not None:
        _say_remaining("your own policy", state.owner_budgets)
    if state.proposal:
        _say_proposal(state.proposal, folder)


def _say_tiers(state: "DeviceStatus") -> None:
    for tier in state.tiers:
        if tier in state.unlisted_tiers:
            say(
                f"It is in the tier {printable(tier)}, which limits nothing in the platform's "
                "policy: that has no such tier."
            )
        else:
            say(f"It is in the tier {printable(tier)}.")


def _say_helper(state: "DeviceStatus") -> None:
    if len(state.helpers) > 1:
        say("It is held to more than one helper, and answers nothing until they agree.")
    elif state.helpers:
        say(
            f"It splits each answer between the platform and {state.helpers[0].partition('+')[0]}, "
            "so that no single server could read an answer."
        )
        say(
            f"Unless the two collude, the platform sees only counts of at least {state.least_cell:,} "
            "answers. But it chooses who is counted together, and a count without noise gives an "
            "answer away if the others are known or all alike."
        )
        if whole := sum(not each.is_split for each in state.disclosures):
            say(f"Answers that it gave before then, to the platform alone: {whole:,}.")


def _say_remaining(under: str, budgets: "list[RuleUsage]") -> None:
    from ledger.formats.units import format_time
    from protocol.wire.describe import describe_rule

    say(f"\nWhat remains under {under}")
    rows = [
        (describe_rule(b.rule), f"{b.left} of {b.limit}", format_time(b.frees) if b.frees else "-")
        for b in budgets
    ]
    say_table(("budget", "left", "more from"), rows)


def _say_proposal(proposal: "Proposal", folder: Path) -> None:
    say("\nThe platform proposes a looser policy for this device, which it does not follow:")
    for change in proposal.changes:
        say(f"  {change.effect}: {printable(change.message)}")
    say(f"To accept it: bitmeter device consent {folder} --accept {proposal.code}")


def _change(
    folder: Path, as_json: bool, change: "Callable[[RemoteDevice], object]", said: str
) -> None:
    with _open(folder) as device:
        change(device)
        if as_json:
            say_json(device.status())
        else:
            say(said)


def pause(folder: DeviceDir, as_json: JsonFlag = False) -> None:
    """Answer nothing until resumed.

    Example: bitmeter device pause phone
    """
    said = f"Paused. Nothing leaves this device until `bitmeter device resume {folder}`."
    _change(folder, as_json, lambda device: device.pause(), said)


def resume(folder: DeviceDir, as_json: JsonFlag = False) -> None:
    """Take part again after a pause.

    Example: bitmeter device resume phone
    """
    _change(folder, as_json, lambda device: device.resume(), "Resumed.")


def opt_out(folder: DeviceDir, metric: MetricName, as_json: JsonFlag = False) -> None:
    """Answer nothing about one metric.

    Example: bitmeter device opt-out phone age
    """
    said = f"This device now answers nothing about {metric}."
    _change(folder, as_json, lambda device: device.opt_out(metric), said)


def opt_in(folder: DeviceDir, metric: MetricName, as_json: JsonFlag = False) -> None:
    """Undo an opt-out.

    Example: bitmeter device opt-in phone age
    """
    said = f"This device may answer about {metric}, within its budgets."
    _change(folder, as_json, lambda device: device.opt_in(metric), said)


def policy(folder: DeviceDir, as_json: JsonFlag = False) -> None:
    """Print the platform's policy that this device follows, as a start for your own.

    Example: bitmeter device policy phone > mine.yaml
    """
    from ledger.policies.writing import format_policy, policy_data

    with _open(folder) as device:
        if as_json:
            say_json(policy_data(device.policy))
        else:
            say(format_policy(device.policy).rstrip())


def tighten(
    folder: DeviceDir,
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="Your own policy.")] = None,
    clear: Annotated[bool, typer.Option("--clear", help="Drop your own policy.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Keep your own budgets as well as the platform's. Both must allow an answer.

    Example: bitmeter device tighten phone mine.yaml
    """
    if (file is None) != clear:
        raise InputError("give either a policy file or --clear")
    said = (
        "Only the platform's policy applies."
        if clear
        else "Both policies must now allow an answer."
    )
    _change(folder, as_json, lambda device: device.tighten(file), said)


def consent(
    folder: DeviceDir,
    accept: Annotated[
        str | None, typer.Option(metavar="CODE", help="Accept the policy shown with this code.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show, or accept, a looser policy or the leaving of a tier.

    Example: bitmeter device consent phone
    """
    if accept is not None:
        _change(folder, as_json, lambda d: d.consent(accept), "This device follows the new policy.")
        return
    with _open(folder) as device:
        proposal = device.status().proposal
    if as_json:
        say_json({"proposal": proposal})
    elif proposal:
        _say_proposal(proposal, folder)
    else:
        say("No looser policy awaits consent.")


def compare(folder: DeviceDir, as_json: JsonFlag = False) -> None:
    """Check that the log has every answer this device gave, and show what else it charges.

    Example: bitmeter device compare phone
    """
    with _open(folder) as device:
        found = device.compare()
    if as_json:
        say_json(found)
    else:
        verdict = "agrees with" if found.ok else "DIFFERS from"
        say(
            f"The log {verdict} this device: it has {found.matched} of its {found.answered} answers."
        )
        for difference in found.differences:
            say(f"  {difference.kind}: {difference.message}")
    if not found.ok:
        raise typer.Exit(CHECK_FAILED)


def register(app: typer.Typer) -> None:
    """Add the `device` group."""
    group = typer.Typer(
        no_args_is_help=True,
        rich_markup_mode=None,
        help="Run one real device, and see or limit what leaves it.\n\n"
        "Example: bitmeter device status phone",
    )
    owners = (status, pause, resume, opt_out, opt_in, policy, tighten, consent, compare, erase)
    for command in (enrol, visit, answer, *owners):
        group.command()(command)
    app.add_typer(group, name="device")
