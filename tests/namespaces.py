"""Several hosts on one Linux machine, with MPI talking TCP between them. It needs root.

    python tests/namespaces.py --hosts 3 --delay 10 -- python -m mpidyk config.toml

A host is a set of namespaces with a name, an address and shared memory of its own. The hosts are
joined by a switch that has no link to anything else, and all of it goes when this process ends.
Debian's packages: iproute2, and for a delay vde-switch and vde-wirefilter.
"""

import argparse
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import launch

_SSH = """#!/bin/sh
# The launchers call this in place of ssh. As there, the command is no descendant of theirs.
while [ "${1#-}" != "$1" ]; do shift; done
here=$(dirname "$0") host=$1
shift
mkfifo "$here/status$$"
setsid -f sh -c '"$0" sh -c "$1"; echo $? >"$2"' "$here/$host.sh" "$*" "$here/status$$"
read -r status <"$here/status$$"
exit "${status:-255}"
"""
_SUBNET = "198.18.0"
"""Reserved for tests of networks."""


def lacking(delay=False):
    """What keeps this machine from making hosts, or None."""
    for tool in ("unshare", "nsenter", "taskset", "ip", *("vde_switch", "wirefilter") * delay):
        if not shutil.which(tool):
            return f"{tool} is not installed"
    trial = subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True)
    return "namespaces need root" if trial.returncode else None


class Hosts:
    """A context manager. Any two hosts are `delay` milliseconds apart, each way.

    Every host sees its own disk at the path `local`, and all else is shared. They take turns at
    this machine's cores, one each.
    """

    def __init__(self, count=2, delay=0.0, launcher=None):
        self.names = [f"host{k}" for k in range(count)]
        self.delay, self.launcher = delay, launcher or launch.launcher()
        self._holders, self._networks = {}, {}

    def __enter__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="hosts"))
        self.local = self._folder / "local"
        try:
            self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        for name, holder in self._holders.items():
            self.kill(name)
            holder.communicate()
        shutil.rmtree(self._folder)

    def start(self, *command, on=None, ranks_each=1, cwd=None, env=None, **options):
        """Start a job from the first of the hosts `on`, by default all, and return its `Popen`."""
        names, shell = on or self.names, str(self._folder / "ssh")
        slots = ",".join(f"{name}:{ranks_each}" for name in names)
        version = subprocess.run([self.launcher, "--version"], capture_output=True, text=True)
        if "HYDRA" in version.stdout:
            flags = ["-launcher", "ssh", "-launcher-exec", shell, "-iface", "eth0", "-hosts", slots]
        else:
            flags = ["--mca", "plm_rsh_agent", shell, "--bind-to", "none", "--host", slots]
            flags += ["--mca", "pml", "ob1", "--mca", "btl", "self,vader,tcp"]
            if len(names) * ranks_each > len(os.sched_getaffinity(0)):
                flags += ["--mca", "mpi_yield_when_idle", "1"]
        job = [self.launcher, *flags, "-n", len(names) * ranks_each, *command]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        return subprocess.Popen(
            [
                self._folder / f"{names[0]}.sh",
                "env",
                f"--chdir={Path(cwd or '.').resolve()}",
                *map(str, job),
            ],
            env=launch.environment({"FI_PROVIDER": "tcp", "UCX_TLS": "self,tcp"} | (env or {})),
            stdin=subprocess.DEVNULL,
            text=True,
            start_new_session=True,
            **pipes,
        )

    def processes(self, name):
        """The ids of those that were started on a host."""
        found = []
        for link in Path("/proc").glob("[0-9]*/ns/net"):
            with suppress(OSError):
                if link.readlink() == self._networks[name]:
                    found.append(int(link.parts[2]))
        return [pid for pid in found if pid != self._holders[name].pid]

    def kill(self, name, number=signal.SIGKILL):
        """Signal a host's processes. Its kernel lives on, and tells the others of any that end."""
        for pid in self.processes(name):
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    def cut(self, name):
        """Pull a host's cable, beyond the switch: its packets vanish, and it runs on."""
        self._run("switch", f"ip link set {name} nomaster")

    def crash(self, name):
        """As a power failure: nothing comes from the host any more, not even an end."""
        self.cut(name)
        self.kill(name, signal.SIGSTOP)

    def received(self, name):
        """The bytes that have come to a host over the network."""
        table = Path(f"/proc/{self._holders[name].pid}/net/dev").read_text()
        return int(table.partition("eth0:")[2].split()[0])

    def _build(self):
        folder, cores = self._folder, sorted(os.sched_getaffinity(0))
        addresses = {name: f"{_SUBNET}.{k + 1}" for k, name in enumerate(self.names)}
        lines = [f"{address} {name}\n" for name, address in addresses.items()]
        (folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
        (folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
        self._create("switch")
        self._run("switch", "ip link add net up type bridge")
        self.local.mkdir()
        self._script("ssh", _SSH)
        for k, name in enumerate(self.names):
            pid = self._create(name)
            cable = f"ip link add {name} up master net type veth peer name eth0 netns {pid}"
            self._run("switch", cable)
            self._run(
                name,
                f"hostname {name}",
                *(f"mount --bind {file} /etc/{file}" for file in ("hosts", "nsswitch.conf")),
                "mount -t sysfs sysfs /sys; mount -t tmpfs shm /dev/shm; mount -t tmpfs disk local",
                f"ip link set lo up; ip address add {addresses[name]}/24 dev eth0",
                "ip link set eth0 up",
            )
            # A filter costs time, and between two hosts one is enough.
            delay = self.delay * k if len(self.names) == 2 else self.delay / 2
            if delay:
                self._slow_down(name, delay)
            enter = ["taskset", "-c", cores[k % len(cores)], *self._enter(name)]
            self._script(f"{name}.sh", f'#!/bin/sh\nexec {shlex.join(map(str, enter))} "$@"\n')
        time.sleep(1 if self.delay else 0)  # for the taps to report a carrier

    def _script(self, name, text):
        (self._folder / name).write_text(text)
        (self._folder / name).chmod(0o700)

    def _slow_down(self, name, delay):
        """Lead a host's cable through wirefilter, between two taps."""
        near, far, quiet = f"{name}a", f"{name}b", f"</dev/null >>{name}.log 2>&1"
        self._run(
            "switch",
            f"ip link add {name}x up type bridge; ip link set {name} master {name}x",
            f"ip tuntap add {near} mode tap; ip link set {near} up master {name}x",
            f"ip tuntap add {far} mode tap; ip link set {far} up master net",
            f'vde_switch --daemon --hub --tap {near} --sock "$PWD/{name}" {quiet}',
            f'setsid -f sh -c \'sleep infinity | wirefilter -v "$PWD/{name}":tap://{far} '
            f"-d {delay:g}' {quiet}",
        )

    def _create(self, name):
        """Namespaces last as long as a process is in them. This one waits for the end of ours."""
        holder = subprocess.Popen(
            ["unshare", "--net", "--uts", "--ipc", "--mount", "sh", "-c", "echo; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        if not holder.stdout.readline():
            raise OSError("no namespaces could be made")
        self._networks[name] = Path(f"/proc/{holder.pid}/ns/net").readlink()
        assert self._networks[name] != Path("/proc/self/ns/net").readlink()
        self._holders[name] = holder
        return holder.pid

    def _enter(self, name):
        return ["nsenter", f"--target={self._holders[name].pid}", "--net", "--uts", "--ipc", "-m"]

    def _run(self, name, *commands):
        script = "\n".join([f"cd {shlex.quote(str(self._folder))}", *commands])
        subprocess.run([*self._enter(name), "sh", "-ec", script], check=True, timeout=60)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--hosts", type=int, default=2, choices=range(2, 33), metavar="2..32")
    parser.add_argument("--ranks-each", type=int, default=1)
    parser.add_argument("--delay", type=float, default=0, help="milliseconds, each way")
    parser.add_argument("--launcher", help="default: the mpirun beside this Python")
    parser.add_argument("command", nargs="+")
    options = parser.parse_args()
    if reason := lacking(delay=options.delay > 0):
        parser.error(reason)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    with Hosts(options.hosts, options.delay, options.launcher) as hosts:
        streams = {"stdout": None, "stderr": None}
        return hosts.start(*options.command, ranks_each=options.ranks_each, **streams).wait()


if __name__ == "__main__":
    sys.exit(main())
