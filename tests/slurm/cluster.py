"""A real Slurm of one node, on loopback, with all its files in one folder."""

import getpass
import os
import shutil
import socket
import subprocess
import time

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "squeue", "srun", "scancel", "scontrol")
INSTALL = "sudo apt-get install --no-install-recommends slurmctld slurmd slurm-client munge"
PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])

# The NoInAddrAny flags make each daemon listen on its host's address alone.
_CONFIGURATION = """
ClusterName=plnerf
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmctldPort={controller}
SlurmdPort={node}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
KillWait=10
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 State=UNKNOWN
PartitionName=usual Nodes=localhost Default=YES PriorityTier=1
PartitionName=urgent Nodes=localhost PriorityTier=2 PreemptMode=OFF
"""


def missing():
    return [name for name in PROGRAMS if not shutil.which(name, path=PATH)]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def until(condition, what, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}."
        time.sleep(0.25)
    return found


class Cluster:
    def __init__(self, folder):
        self.folder, self._daemons = folder, []
        self.env = {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": PATH}

    def start(self):
        folder = self.folder
        ports = {"controller": free_port(), "node": free_port()}
        (folder / "slurm.conf").write_text(_CONFIGURATION.format(folder=folder, user=getpass.getuser(), **ports))
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        self._daemon("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        until((folder / "munge.socket").exists, "munged", 30)
        self._daemon("slurmctld", "-D", "-c")
        self._daemon("slurmd", "-D", "-N", "localhost")
        until(lambda: "State=IDLE " in self.run("scontrol", "show", "node", check=False), f"the node; see {folder}", 60)

    def stop(self):
        """Cancels this cluster's own jobs, and ends the daemons that it started."""
        try:
            if len(self._daemons) == 3:
                self.clear()
        finally:
            for daemon in reversed(self._daemons):
                daemon.terminate()
                try:
                    daemon.wait(30)
                except subprocess.TimeoutExpired:
                    daemon.kill()

    def clear(self):
        if jobs := self.jobs():
            self.run("scancel", *jobs, check=False)
            until(lambda: not self.jobs(), "the jobs to end", 120)

    def run(self, *line, check=True, env=None):
        done = subprocess.run(line, env=os.environ | self.env | (env or {}), capture_output=True, text=True)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done.stdout

    def jobs(self):
        """The state of each job that has not ended."""
        return dict(line.split() for line in self.run("squeue", "--noheader", "--array", "--format=%i %T").splitlines())

    def field(self, job, name):
        words = self.run("scontrol", "--oneliner", "show", "job", job).split()
        return dict(word.split("=", 1) for word in words if "=" in word)[name]

    def _daemon(self, *line):
        with (self.folder / f"{line[0]}.log").open("w") as log:
            self._daemons.append(subprocess.Popen(line, env=os.environ | self.env, stdout=log, stderr=log))
