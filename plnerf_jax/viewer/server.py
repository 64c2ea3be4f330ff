"""Starting viser safely."""

import contextlib
import io
import ipaddress
import logging
import os
import socket

import viser

from plnerf_jax.system.errors import UserError, require

HOST, PORT = "127.0.0.1", 8080

_log = logging.getLogger(__name__)


class _Server(viser.ViserServer):
    def request_share_url(self, verbose: bool = True) -> None:
        """viser would let any browser open a public tunnel."""


def start(host: str, port: int) -> viser.ViserServer:
    """A port of 0 takes any that is free."""
    require(0 <= port < 2**16 and host, f"Cannot listen on {host}:{port}. Give --host a name, and --port up to 65535.")
    try:  # viser would silently move on to another port.
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        with socket.socket(family) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
            probe.bind(address)
    except (OSError, UnicodeError) as error:
        raise UserError(f"Cannot listen on {host}:{port} ({error}). Give another --port, or check --host.") from error
    if not ipaddress.ip_address(address[0]).is_loopback:
        _log.warning("The viewer has no password. Anyone who can reach %s can use it, and see your photos.", host)
    with contextlib.redirect_stdout(io.StringIO()):  # Its banner.
        server = _Server(str(address[0]), port, label="plnerf_jax", verbose=False)
    server.gui.configure_theme(show_logo=False, show_share_button=False)
    server.gui.main_panel.dock_right()
    server.gui.main_panel.set_width(400)
    server.scene.configure_environment_map(None)
    return server
