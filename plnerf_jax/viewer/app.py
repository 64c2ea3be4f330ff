"""The viewer: its panels, and the work that they leave."""

import contextlib
import html
import logging
import sys
import threading
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import viser

from plnerf_jax.geometry.camera_paths import vertical_angle
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.rendering.images import Layers
from plnerf_jax.runs.run import Run
from plnerf_jax.runs.study.inspecting import studied_rules
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.viewer import server as servers
from plnerf_jax.viewer.baking import BackgroundBake
from plnerf_jax.viewer.inspector import RayPanel
from plnerf_jax.viewer.keyframes import PathPanel
from plnerf_jax.viewer.photos import PhotosPanel
from plnerf_jax.viewer.picture import PicturePanel
from plnerf_jax.viewer.progressive import ProgressiveRenderer
from plnerf_jax.viewer.state import ViewerState, described

_log = logging.getLogger(__name__)


class Viewer:
    """The viewer's server. It listens from the start, and has something to show after `show`."""

    def __init__(self, host: str = servers.HOST, port: int = servers.PORT, rules: Sequence[str] = ()) -> None:
        """Starts the server. Port 0 takes any that is free. `rules` are gin's names of more rules to offer."""
        self._rules = rules
        require(jax.process_count() == 1, "The viewer runs on one host. Start it apart: python -m plnerf_jax.view.")
        self.server, self._access = servers.start(host, port)
        host = self._access.host
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self.server.get_port()}/{self._access.token}/"
        self.state: ViewerState | None = None
        self._renderers: dict[int, ProgressiveRenderer] = {}
        self._closed, self._threads = threading.Event(), list[threading.Thread]()
        self._drawn = weakref.WeakSet[Run]()  # The first picture of any other may have to be compiled.
        self._bake: BackgroundBake | None = None
        self._faults: set[str] = set()
        _log.info("The viewer is at %s", self.url)

    def show(self, run: Run, bake: bool = True) -> None:
        """Shows a run. A later call may bring the same model at a later step.

        With `bake`, the run is baked in the background, and is then rendered that way while the view moves. Turn that
        off for a run that is training. A run that is baked already has every frame rendered that way.
        """
        self._trained = run
        if not self.state:
            studied_rules(run, self._rules)  # Refuses a wrong name now, and not at the first click.
        state = self.state or self._build(run)
        if self._bake:
            self._bake.cancel()
        self._bake = BackgroundBake(run, state, self._moving) if bake and not run.is_baked else None
        state.moving_frames.visible = self._bake is not None
        state.run = self._picture.applied(run)

    def work(self) -> bool:
        """Does what has been asked, and a moment's rendering for each browser. Returns whether more remains."""
        if (state := self.state) is None:
            return False
        state.wake.clear()
        clients, playing = self.server.get_clients(), False
        state.set_busy(bool(state.requests))
        if bake := self._bake:
            bake.start()
        for key in list(state.requests):
            with self.forgiving():
                state.requests.pop(key)()
        with self.forgiving():
            self._ray.refresh()
        self._renderers = {key: self._renderers.get(key) or ProgressiveRenderer(self._layers) for key in clients}
        with self.forgiving():
            playing = self._path.play(clients)
            self._photos.hide_near(clients.values())
        for key, renderer in self._renderers.items():
            with self.forgiving():
                self._send_picture(state, clients[key], renderer)
        state.set_busy(False)
        return playing or any(renderer.busy for renderer in self._renderers.values())

    def serve(self) -> None:
        """Works until it is closed."""
        while not self._closed.is_set():
            if not self.work():
                (self.state.wake if self.state else self._closed).wait(0.2)

    def in_background(self) -> Self:
        """Serves from a thread of its own, and returns at once."""
        self._threads.append(threading.Thread(target=self.serve, daemon=True))
        self._threads[-1].start()
        return self

    def behind(self, proxy: str) -> Self:
        """Also answers through this address of a proxy, such as JupyterHub's for the viewer's port. `url` follows."""
        require(proxy.startswith(("http://", "https://")), f"{proxy!r} is no address. Start it with https://.")
        self._access.proxy, self.url = proxy, f"{proxy.rstrip('/')}/{self._access.token}/"
        return self

    def close(self) -> None:
        """Stops the server, and any baking."""
        self._closed.set()
        if self._bake:
            self._bake.cancel()
        for thread in self._threads:
            thread.join()
        if self._bake:
            self._bake.join()
        self.server.stop()

    @contextlib.contextmanager
    def forgiving(self) -> Iterator[None]:
        """Shows a fault in the browser, logs it once, and goes on."""
        try:
            yield
        except Exception as error:
            said = described(error)
            if self.state:
                self.state.say(said)
            if not isinstance(error, UserError) and type(error).__name__ not in self._faults:
                self._faults.add(type(error).__name__)
                _log.warning("The viewer met a fault, and goes on. %s", said)

    def _repr_html_(self) -> str:
        if (colab := sys.modules.get("google.colab")) and not self._access.proxy:
            self.behind(colab.output.eval_js(f"google.colab.kernel.proxyPort({self.server.get_port()})"))
        return f'<iframe src="{html.escape(self.url)}" width="100%" height="640" style="border: 0"></iframe>'

    def _build(self, run: Run) -> ViewerState:
        server, state = self.server, ViewerState(self.server, run)
        tabs = server.gui.add_tab_group(order=1e9)
        with tabs.add_tab("Picture"):
            self._picture = PicturePanel(state, self._changed, self._rules)
        with tabs.add_tab("Photos"):
            self._photos = PhotosPanel(state)
        with tabs.add_tab("Path"):
            self._path = PathPanel(state)
        with tabs.add_tab("Ray"):
            self._ray = RayPanel(state, self._rules)
        first = run.upright_cameras[0]
        server.scene.set_up_direction(state.up)
        server.initial_camera.position, server.initial_camera.look_at = state.looking_as(first)
        server.initial_camera.fov = vertical_angle(first)

        def greet(client: viser.ClientHandle) -> None:
            client.camera.on_update(lambda _: state.wake.set())
            state.wake.set()

        server.on_client_connect(greet)
        self.state = state
        return state

    def _changed(self, _: Any) -> None:
        assert self.state is not None
        self.state.run = self._picture.applied(self._trained)
        self.state.say("; ".join(self.state.run.rebound))
        self._photos.refresh()

    def _layers(self, run: Run, camera: Camera) -> Layers:
        if self.state and run not in self._drawn:
            self.state.set_busy(True)
            self._drawn.add(run)
        return run.layers(camera, supersample=False)

    def _moving(self) -> bool:
        return any(renderer.moving for renderer in self._renderers.values())

    def _send_picture(self, state: ViewerState, client: viser.ClientHandle, renderer: ProgressiveRenderer) -> None:
        try:
            camera, bake = state.camera_of(client, self._picture.side), self._bake
            picture = renderer.advance(state.run, camera, bake.baked if bake else None)
        except Exception:
            renderer.busy = False
            raise
        if picture and renderer.last:
            client.scene.set_background_image(
                self._picture.pixels(picture, renderer.last), "jpeg", jpeg_quality=70 if renderer.busy else 92
            )
            client.flush()
            state.pictured[client.client_id] = renderer.last[1].resized(camera.width, camera.height)


def view(run: Run, host: str = servers.HOST, port: int = servers.PORT) -> Viewer:
    """Shows a run from a thread of its own, until `close`. A notebook displays the result."""
    viewer = Viewer(host, port)
    viewer.show(run)
    return viewer.in_background()
