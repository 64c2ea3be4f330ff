"""A browser's tab without the browser: it sends viser's messages to a viewer that the test started, on loopback."""

import time

import msgspec
import viser
from websockets.sync.client import connect


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def settle(viewer):
    while viewer.work():
        pass


class Tab:
    """Each method returns once the server has taken its message. Only the test calls `viewer.work`."""

    def __init__(self, viewer, camera):
        self._viewer, self._marker = viewer, viewer.server.gui.add_number("Messages", 0)
        address, protocols = viewer.url.replace("http", "ws", 1), [f"viser-v{viser.__version__}"]
        self._socket = connect(address, subprotocols=protocols, proxy=None, max_size=None, max_queue=None)
        self.go_to(camera)
        wait_until(viewer.server.get_clients)
        (self.client,) = viewer.server.get_clients().values()

    def go_to(self, camera):
        state = self._viewer.state
        placed, (position, ahead) = state.placed(camera), state.looking_as(camera)
        pose = {"wxyz": placed["wxyz"], "position": position, "look_at": ahead, "up_direction": state.up}
        lens = {"fov": placed["fov"], "near": 0.01, "far": 100.0, "image_height": 32, "image_width": 32}
        self._send("ViewerCameraMessage", **{name: value.tolist() for name, value in pose.items()}, **lens)

    def set(self, label, value=True):
        """Gives the control of this label a value, or presses the button."""
        self._send("GuiUpdateMessage", uuid=self.control(label)._impl.uuid, updates={"value": value})

    def control(self, label):
        return next(one for one in self._viewer.server.gui._gui_input_handle_from_uuid.values() if one.label == label)

    def click(self, x, y, icon=None):
        """A click on a camera's icon reaches both the icon and the scene."""
        ray = {"ray_origin": [0.0] * 3, "ray_direction": [0.0, 0.0, 1.0], "modifier": None}
        if icon is not None:
            self._send("SceneNodeClickMessage", name=f"/cameras/{icon}", instance_index=None, screen_pos=[x, y], **ray)
        self._send("ScenePointerMessage", event_type="click", screen_pos=[[x, y]], **ray)

    def close(self):
        self._socket.close()
        wait_until(lambda: not self._viewer.server.get_clients())

    def _send(self, kind, **fields):
        count = self._marker.value + 1
        marker = {"type": "GuiUpdateMessage", "uuid": self._marker._impl.uuid, "updates": {"value": count}}
        for message in ({"type": kind, **fields}, marker):
            self._socket.send(msgspec.msgpack.encode(message))
        wait_until(lambda: self._marker.value == count)
