"""Starting viser so that it answers only its owner."""

import contextlib
import io
import ipaddress
import logging
import os
import socket
import warnings
from typing import Any
from unittest import mock

import viser
import websockets.asyncio.server

from plnerf_jax.system.errors import UserError, require
from plnerf_jax.viewer.access import Access

HOST, PORT = "127.0.0.1", 8080

_log = logging.getLogger(__name__)


class _Server(viser.ViserServer):
    def request_share_url(self, verbose: bool = True) -> None:
        """viser would let any browser open a public tunnel."""


def start(host: str, port: int) -> tuple[viser.ViserServer, Access]:
    """A port of 0 takes any that is free."""
    require(0 <= port < 2**16 and host, f"Cannot listen on {host}:{port}. Give --host a name, and --port up to 65535.")
    try:  # viser would silently move on to another port.
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        with socket.socket(family) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
            probe.bind(address)
    except (OSError, UnicodeError) as error:
        raise UserError(f"Cannot listen on {host}:{port} ({error}). Give another --port, or check --host.") from error
    listening = ipaddress.ip_address(address[0])
    access = Access(socket.gethostname() if listening.is_unspecified else host, listening.is_loopback)
    if not access.loopback:
        _log.warning("Traffic to %s is not encrypted, so its network can read the token. ssh -L encrypts it.", host)
    server = _guarded(str(listening), port, access)
    # A tab may close at any moment, such as while its picture is rendered, and what is then sent to it is not missed.
    warnings.filterwarnings("ignore", r"Queued a \w+ on a closed connection")
    server.gui.configure_theme(show_logo=False, show_share_button=False)
    server.gui.main_panel.dock_right()
    server.gui.main_panel.set_width(400)
    server.scene.configure_environment_map(None)
    return server, access


def _guarded(host: str, port: int, access: Access) -> viser.ViserServer:
    """viser takes no hook for requests, so one is put into its call of websockets.

    A proxy in front would not do, since any site could still reach the port behind it.
    """
    serve = websockets.asyncio.server.serve

    def guarded(*arguments: Any, process_request: Any = None, **options: Any) -> Any:
        return serve(*arguments, process_request=access.guarding(process_request or (lambda *_: None)), **options)

    with (
        mock.patch("websockets.asyncio.server.serve", side_effect=guarded) as used,
        contextlib.redirect_stdout(io.StringIO()),  # Its banner.
    ):
        server = _Server(host, port, label="plnerf_jax", verbose=False)
    if not used.called:
        server.stop()
        raise UserError(f"With viser {viser.__version__}, the viewer would answer anyone. Install viser==1.1.1.")
    return server
