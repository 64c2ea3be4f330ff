"""What each kind of cluster is asked for. Every metadata query goes to a stand-in on loopback."""

import http.server
import threading

import jax
import pytest
from jax._src import clusters as jax_clusters

from plnerf_jax.system import cli, devices
from plnerf_jax.system.errors import UserError

FOUR = {"SLURM_STEP_NUM_TASKS": "2", "CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": "4"}


@pytest.fixture
def metadata(monkeypatch):
    answers, asked = {}, []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(key := self.path.rpartition("/")[2])
            self.send_response(200)
            self.end_headers()
            self.wfile.write(answers.get(key, "").encode())

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("GCE_METADATA_IP", f"127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("TPU_SKIP_MDS_QUERY", raising=False)
        yield answers, asked
        server.shutdown()


@pytest.fixture
def join(monkeypatch, metadata):
    def joined(env, *flags):
        calls = []
        monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: calls.append(options))
        for name, value in env.items():
            monkeypatch.setenv(name, value)
        devices.join_hosts(*flags or (None, None, None))
        return calls[0] if calls else None

    return joined


@pytest.mark.parametrize(
    ("variable", "value", "joined"),
    [("SLURM_STEP_NUM_TASKS", "4", True), ("SLURM_STEP_NUM_TASKS", "1", False), ("SLURM_NTASKS", "4", False),
     ("OMPI_COMM_WORLD_SIZE", "2", True), ("TPU_WORKER_HOSTNAMES", "a,b", True), ("TPU_WORKER_HOSTNAMES", "a", False)],
)  # fmt: skip
def test_many_hosts_are_detected_without_asking_anyone(variable, value, joined, join, metadata):
    assert bool(join({variable: value})) == joined and not metadata[1]


@pytest.mark.parametrize(
    ("env", "gpus"),
    [
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x2)", "SLURM_NODEID": "1"}, []),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2)", "SLURM_LOCALID": "2"}, [2]),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2),2", "SLURM_NODEID": "2", "SLURM_LOCALID": "1"}, [2, 3]),
        ({"SLURM_STEP_TASKS_PER_NODE": "4", "SLURM_LOCALID": "3", "CUDA_VISIBLE_DEVICES": "0"}, []),
        ({"SLURM_STEP_TASKS_PER_NODE": "2", "SLURM_LOCALID": "1", "CUDA_VISIBLE_DEVICES": "2,3"}, []),
        ({"SLURM_STEP_TASKS_PER_NODE": "1", "OMPI_COMM_WORLD_LOCAL_SIZE": "4", "OMPI_COMM_WORLD_LOCAL_RANK": "3"}, [3]),
        ({"SLURM_STEP_TASKS_PER_NODE": "2", "JAX_LOCAL_DEVICE_IDS": "1"}, None),
    ],
)
def test_a_nodes_gpus_are_all_used_and_none_twice(env, gpus, join):
    """An empty list makes JAX take all that are visible."""
    assert join(FOUR | env)["local_device_ids"] == gpus


def test_tasks_that_cannot_share_the_gpus_and_half_the_flags_are_refused(join):
    with pytest.raises(UserError, match="3 tasks cannot share this node's 4 GPUs"):
        join(FOUR | {"SLURM_STEP_TASKS_PER_NODE": "3"})
    with pytest.raises(UserError, match="together"):
        join({}, None, 2, 0)


@pytest.mark.parametrize("hosts", [1, 2])
def test_a_compute_engine_pod_is_joined(hosts, join, metadata, monkeypatch):
    monkeypatch.setattr(jax_clusters.cloud_tpu_cluster, "running_in_cloud_tpu_vm", True)
    metadata[0].update({"agent-worker-number": "1", "worker-network-endpoints": ",".join(["a:b:127.0.0.1"] * hosts)})
    assert bool(join({})) == (hosts > 1)
    metadata[1].clear()
    assert join({}, "127.0.0.1:1", 2, 0)["cluster_detection_method"] == "deactivate" and not metadata[1]


@pytest.mark.parametrize("said", ["Unable to initialize backend 'tpu': in use", "RESOURCE_EXHAUSTED: Out of memory"])
def test_a_device_that_another_process_holds_is_one_message(said, capsys, monkeypatch):
    def fail():
        assert devices.os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
        raise RuntimeError(said)

    monkeypatch.setattr(devices.os, "environ", {})
    monkeypatch.setattr(cli.logging, "getLogger", lambda *_: cli.logging.Logger("unused"))
    with pytest.raises(SystemExit, match="2"):
        cli.run(fail, accelerators="shared")
    assert "JAX_PLATFORMS=cpu" in (error := capsys.readouterr().err) and "Traceback" not in error
