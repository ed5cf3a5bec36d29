"""The demo's last step: an operator that ignores the minimums, and a helper that does not."""

from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from bitmeter.api.helper import attach_helper
from bitmeter.api.local_helper import open_local
from bitmeter.helper.folder import HelperFolder
from ledger.formats import canonical, signing
from ledger.formats.policy import Policy
from ledger.formats.report import Report
from ledger.keys.files import read_verifier_keys
from ledger.ledger import Ledger
from ledger.shard.sealed_rounds import latest_rounds
from protocol.aggregation.interface import Minimums
from protocol.coordinator.coordinator import Coordinator
from protocol.device.device import Device
from protocol.query import Query
from protocol.wire.ticket import LogTrust

_DEVICES, _GROUP, _AGE = 200, 5, 40


@dataclass(frozen=True)
class SmallGroup:
    """What the log's close says of a round that the operator tried to open too early."""

    reports: int
    min_cohort: int
    released: bool
    signed_by_helper: bool


class _LaxLedger(Ledger):
    """The ledger as a server sees it once its operator has edited out the minimums."""

    @property
    def policy(self) -> Policy:
        return replace(super().policy, min_cohort=1, min_reports_per_cell=1)


def open_small_group(folder: Path, policy: Policy) -> SmallGroup:
    """Make a ledger with a helper, ask a handful of its devices, and try to count them."""
    with Ledger.create(folder / "ledger", policy) as ledger:
        [log_key] = read_verifier_keys(ledger.folder.public_key_file)
        home = HelperFolder.create(folder / "helper", [log_key])
        ledger.apply_policy(replace(policy, version=2, helper=str(home.signer.verifier)))
        attach_helper(ledger, home.path)
        secrets = {str(number): signing.new_secret() for number in range(_DEVICES)}
        clients = ledger.enrol({name: signing.public_key(key) for name, key in secrets.items()})
        secret_of = dict(zip(filter(None, clients), secrets.values(), strict=True))

        coordinator = Coordinator(ledger, open_local=open_local)
        state = coordinator.start(Query(metrics=("age",), method="rounding"), secret_of)
        group = list(coordinator.members(state))[:_GROUP]
        pins = LogTrust(str(log_key)), canonical.encode(ledger.policy)
        for client, ticket in coordinator.tickets(state.id, dict.fromkeys(group, 0)).items():
            device = Device(secret_of[client], client, *pins)
            if isinstance(report := device.answer(ticket, lambda _: _AGE, ledger.now()), Report):
                coordinator.submit([report])

        [round_] = state.live_rounds
        round_.minimums = Minimums(1, 1)
        coordinator.queries.save(state)
        with _LaxLedger.open(ledger.folder.path) as lax:
            Coordinator(lax, open_local=open_local).advance(state.id, close=round_.id)
        [(_, close)] = latest_rounds(ledger.shards[0], 1)
    if close is None:
        raise RuntimeError("the round did not close")
    return SmallGroup(close.reports, policy.min_cohort, close.used, close.helper is not None)
