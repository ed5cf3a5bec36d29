"""`device erase`: the end of a device."""

from typing import Annotated

import typer

from bitmeter.cli.device_answers import DeviceDir
from bitmeter.cli.output import JsonFlag, say, say_json


def erase(
    folder: DeviceDir,
    force: Annotated[
        bool, typer.Option("--force", help="On the owner's word, with no proof and no network.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Wipe this device's key, meter, questions and answers, once the log shows it revoked.

    Example: bitmeter device erase phone
    """
    from bitmeter.remote import RemoteDevice
    from bitmeter.remote.device_files import erase_device, is_erased

    already = is_erased(folder)
    if force or already:
        erase_device(folder)  # Without opening the device, which may be damaged.
    else:
        with RemoteDevice(folder) as device:
            device.erase()
    if as_json:
        say_json({"ok": True, "erased": True, "already": already})
        return
    say(f"The device in {folder} {'was already' if already else 'is'} erased.")
    say("Its meter is gone too: a device enrolled later would count what it gives from zero.")
    if force and not already:
        say("The platform was not told. Ask it to revoke or forget you, if you have not.")
