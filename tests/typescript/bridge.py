"""The TypeScript device behind the Python device's interface, so that one test serves both."""

import base64
import json
import logging
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import msgspec

from bitmeter.remote import DeviceReplacedError, ServiceError
from bitmeter.service import enrolment_tokens
from ledger import errors
from ledger.formats import signing
from ledger.formats.policy import Policy
from ledger.keys.files import read_keys
from protocol.wire.ticket import LogTrust


def start_node(app, *arguments):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    return subprocess.Popen(["node", *arguments], cwd=app, **pipes)


class Node:
    """A Node process, whose devices are in folders."""

    def __init__(self, app):
        self.process = start_node(app, "in_node.js")

    def call(self, request):
        print(json.dumps(request), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())

    def close(self):
        self.process.communicate(timeout=60)


class Tab:
    """A page in Chromium, whose devices are in IndexedDB."""

    def __init__(self, context, site):
        self.page = context.new_page()
        self.page.goto(site)

    def call(self, request):
        self.start(request)
        return self.finish()

    def start(self, request):
        self.page.evaluate(
            "request => { window.reply = import('/calls.js').then(({ call }) => call(request)) }",
            request,
        )

    def finish(self):
        return self.page.evaluate("window.reply")


def attributes(value):
    """Turn JSON into objects with the Python device's spelling."""
    if isinstance(value, list):
        return [attributes(each) for each in value]
    if not isinstance(value, dict):
        return value
    snake = {re.sub("([A-Z])", r"_\1", key).lower(): each for key, each in value.items()}
    return SimpleNamespace(**{key: attributes(each) for key, each in snake.items()})


def result_of(reply):
    for warning in reply["warnings"]:
        logging.getLogger("bitmeter.device").warning(warning)
    if (error := reply.get("error")) is None:
        return reply["result"]
    kinds = {
        "VerificationError": errors.VerificationError,
        "StorageError": errors.StoreError,
        "ServiceError": lambda message: ServiceError(message, error["status"]),
        "DeviceReplacedError": lambda _: DeviceReplacedError(error["time"]),
        **dict.fromkeys(("InputError", "NotEnrolledError", "ErasedError"), errors.InputError),
    }
    assert error["name"] in kinds, error["stack"]
    raise kinds[error["name"]](error["message"])


def _options(folder, *, patience=0, clock=None, trust_server_key=None, policy=None, **options):
    for name in ("key", "witnesses", "helper"):
        if options.get(name):
            options[name] = "".join(f"{key}\n" for key in read_keys(options[name]))
    options |= {
        "place": folder and str(folder),
        "patience": 1000 * patience,
        "time": clock and clock(),
        "trustServerKey": trust_server_key,
        "policy": policy and msgspec.json.encode(policy).decode(),
    }
    return {name: value for name, value in options.items() if value is not None}


def devices_in(host):
    """Return the class of devices that run in a `Node` or a `Tab`."""

    class Device:
        def __init__(self, folder, *, method="open", **options):
            self.folder, self.number = folder, None
            self.number = self.call(method, _options(folder, **options))

        @classmethod
        def enrol(cls, folder, url, token, **options):
            return cls(folder, method="enrol", url=url, token=token, **options)

        @classmethod
        def of(cls, service, id_, folder, *, url=None, **options):
            [token] = enrolment_tokens(service.ledger, [id_])
            key = service.ledger.folder.public_key_file
            return cls.enrol(folder, url or service.url, token, **{"key": key, **options})

        def request(self, method, *args):
            return {"device": self.number, "method": method, "args": list(args)}

        def call(self, method, *args):
            return result_of(host.call(self.request(method, *args)))

        def _contact(self, method, values, *args):
            """A function gives no value, and hears afterwards of each that was asked for."""
            reply = host.call(self.request(method, {} if callable(values) else values, *args))
            for name in reply["read"] if callable(values) else ():
                values(name)
            return attributes(result_of(reply))

        def visit(self, values):
            return self._contact("visit", values)

        def poll(self, values):
            return self._contact("poll", values)

        def answer(self, values, **milliseconds):
            return self._contact("answer", values, milliseconds)

        def status(self):
            status = attributes(self.call("status"))
            status.tiers = tuple(status.tiers)
            return status

        @property
        def policy(self):
            return msgspec.convert(self.call("policy"), Policy)

        def compare(self):
            return attributes(self.call("compare"))

        def tighten(self, policy):
            self.call("setOwnerPolicy", msgspec.to_builtins(policy))

        def consent(self, code):
            self.call("consent", code)

        def opt_out(self, metric):
            self.call("optOut", metric)

        def erase(self, *, force=False):
            self.call("erase", {"force": force})

        def close(self):
            self.call("close")

        def __enter__(self):
            return self

        def __exit__(self, *_):
            self.close()

        def stored(self):
            [path] = Path(self.folder).glob("state-*")
            return json.loads(path.read_text().split("\n")[2])["device"]

        def _device(self):
            """What a middleman needs to sign in the device's name."""
            state = self.stored()
            secret = signing.new_secret(base64.b64decode(state["seed"]))
            trust = LogTrust(state["trust"]["key"])
            return SimpleNamespace(secret=secret, client=state["client"], trust=trust)

    return Device
