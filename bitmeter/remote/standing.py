"""Finding out, with proof, whether a device's client was revoked or its key replaced."""

from contextlib import suppress
from http import HTTPStatus

from bitmeter.remote.connection import Authorise, Connection, ServiceError
from ledger.errors import InputError, VerificationError, argument
from ledger.formats import signing
from ledger.formats.entries import EnrolEntry, RevokeEntry
from protocol.device.device import Device
from protocol.wire.standing import Standing, StandingWanted, proven_end, replaced_in_words


class DeviceReplacedError(ServiceError):
    """Another device was enrolled for this one's client. Enrolling again would lock that one out."""

    def __init__(self, time: int) -> None:
        super().__init__(replaced_in_words(time), HTTPStatus.UNAUTHORIZED)
        self.time = time


def shut_out_by(
    device: Device, connection: Connection, sign: Authorise
) -> RevokeEntry | EnrolEntry | None:
    """Return the entry that revoked or replaced this device, if the service proves one."""
    with suppress(ServiceError, VerificationError):
        return _ask(device, connection, sign)
    return None


def require_revoked(device: Device, connection: Connection, sign: Authorise) -> None:
    """Raise unless the device's own log has its client's revocation."""
    way_out = (
        "Nothing was erased. To erase it all the same, which also wipes its meter, its owner can "
        f"pass {argument('force=True')}"
    )
    try:
        entry = _ask(device, connection, sign)
    except ServiceError as error:
        message = f"the service gave no proof of a revocation ({error}). {way_out}"
        raise ServiceError(message, error.status, error.retry_after) from None
    except VerificationError as error:
        raise VerificationError(
            f"the service's proof of a revocation does not hold ({error}). {way_out}"
        ) from None
    if isinstance(entry, EnrolEntry):
        raise InputError(
            f"another device has taken this one's place, so it is shown no revocation. {way_out}"
        )
    if entry is None:
        raise InputError(
            f"the service shows no revocation of this client; ask the platform for one. {way_out}"
        )


def _ask(
    device: Device, connection: Connection, sign: Authorise
) -> RevokeEntry | EnrolEntry | None:
    key = signing.public_key(device.secret)
    wanted = StandingWanted(key, device.trust.size)
    standing = connection.call("POST", "/v1/device/standing", wanted, Standing, sign)
    return proven_end(standing, device.trust, device.client, key)
