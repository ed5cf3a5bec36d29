"""A witness over HTTP, with the standard library alone. Every request is bounded in size and time."""

import logging
import re
from http import HTTPStatus

from bitmeter.serving import BoundedServer, Handler, Response
from bitmeter.witness.cosigner import Witness
from ledger.errors import BitmeterError
from ledger.formats.witness_protocol import ADD_CHECKPOINT, MAX_MESSAGE_BYTES

_log = logging.getLogger("bitmeter.witness")


class WitnessServer(BoundedServer):
    """Its `url` is the submission prefix, and also the monitoring prefix."""

    def __init__(self, witness: Witness, host: str = "127.0.0.1", port: int = 0) -> None:
        self.witness = witness
        self.name = witness.signer.verifier.name  # Asks for any passphrase before listening.
        super().__init__(_Handler, host, port)


class _Handler(Handler):
    server: WitnessServer
    server_version = "bitmeter-witness"

    def respond(self) -> Response:
        try:
            return self._route()
        except ConnectionError:
            raise
        except (BitmeterError, OSError) as error:
            _log.error("nothing was cosigned: %s", error)
            return Response.saying(HTTPStatus.INTERNAL_SERVER_ERROR, "the witness's disk failed")

    def _route(self) -> Response:
        if self.path == ADD_CHECKPOINT:
            if self.command != "POST":
                return Response.saying(HTTPStatus.METHOD_NOT_ALLOWED, "use POST")
            body = self.read_body(MAX_MESSAGE_BYTES)
            return body if isinstance(body, Response) else self.server.witness.add_checkpoint(body)
        match = re.fullmatch(r"/([^/]+)/checkpoint", self.path)
        if self.command == "GET" and match and (note := self.server.witness.latest(match[1])):
            return Response(HTTPStatus.OK, note)
        return Response.saying(HTTPStatus.NOT_FOUND, "there is nothing here")
