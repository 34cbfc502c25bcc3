"""Bare Debian hosts with a real systemd, each booted in a network namespace that the test made."""

import contextlib
import hashlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from waiting import wait_for

CACHE = Path("/var/tmp/ecomobifog-test-cache")
BASE = ("systemd", "dbus", "openssh-server", "sudo", "iproute2", "procps", "runit")
# Fetched and then removed, so that an install script finds them missing and apt needs no network.
ON_THE_SHELF = ("python3-venv", "mosquitto")
# The hierarchies that systemd itself makes groups in: on a v1 or hybrid host, then on a v2 host.
HIERARCHIES = [Path("/sys/fs/cgroup", name) for name in ("systemd", "unified", "")]


def cached(kind, key, make):
    """A folder that `make` fills once for each key."""
    folder = CACHE / f"{kind}-{hashlib.sha256(repr(key).encode()).hexdigest()[:12]}"
    if not folder.exists():
        CACHE.mkdir(0o700, exist_ok=True)
        assert CACHE.stat().st_uid == 0, f"{CACHE} is another user's"
        partial = folder.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        make(partial)
        partial.rename(folder)
    return folder


def debian():
    def make(root):
        include = f"--include={','.join(BASE + ON_THE_SHELF)}"
        quiet = {"check": True, "stdout": subprocess.DEVNULL}
        subprocess.run(["debootstrap", "--variant=minbase", include, "bookworm", root], **quiet)
        purge = ["apt-get", "purge", "-y", "-qq", *ON_THE_SHELF, "python3.11-venv"]
        subprocess.run(["unshare", "--net", "chroot", root, *purge], **quiet)

    return cached("debian", (BASE, ON_THE_SHELF), make)


def wheels_for(requirements):
    def make(folder):
        pip = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:"]
        subprocess.run([*pip, "--python-version=3.11", "-r", requirements, "-d", folder], check=True)

    return cached("wheels", requirements.read_text(), make)


class Container:
    """Has the user `me`, who may use sudo and logs in with `public_key`."""

    def __init__(self, folder, namespace, public_key):
        self.root, self._namespace = folder, namespace
        subprocess.run(["cp", "-a", "--reflink=auto", debian(), folder], check=True)
        (folder / "etc/machine-id").write_text(os.urandom(16).hex() + "\n")
        (folder / "etc/sudoers.d/me").write_text("Defaults !fqdn\nme ALL=(ALL) NOPASSWD: ALL\n")
        (folder / "etc/hosts").write_text(f"127.0.0.1 localhost {folder.name}\n")
        (folder / "etc/hostname").write_text(f"{folder.name}\n")
        (folder / "etc/resolv.conf").write_text("")
        (folder / "etc/skel/.ssh").mkdir()
        (folder / "etc/skel/.ssh/authorized_keys").write_text(public_key)

    def run_at_boot(self, script):
        (self.root / "etc/at-boot.sh").write_text(script)
        unit = "[Unit]\nDefaultDependencies=no\nBefore=sysinit.target\n[Service]\nType=oneshot\n"
        units = self.root / "etc/systemd/system"
        (units / "at-boot.service").write_text(
            f"{unit}RemainAfterExit=yes\nExecStart=sh -e /etc/at-boot.sh\n"
        )
        (units / "sysinit.target.wants").mkdir(exist_ok=True)
        (units / "sysinit.target.wants/at-boot.service").symlink_to("../at-boot.service")

    def boot(self):
        flags = ["--boot", "--quiet", "--register=no", "--console=passive", "--resolv-conf=off"]
        flags += ["--link-journal=no", f"--network-namespace-path=/run/netns/{self._namespace}"]
        words, self._groups = ["systemd-nspawn", *flags, "--capability=CAP_NET_ADMIN", "-D", self.root], []
        if not Path("/run/systemd/system").exists():  # With no systemd to give it a scope, we make one.
            name = f"ecomobifog-test-{os.getpid()}-{self.root.name}"
            self._groups = [top / name for top in HIERARCHIES if (top / "cgroup.procs").exists()]
            for group in self._groups:
                group.mkdir()
            join = "".join(f"echo $$ >{group}/cgroup.procs; " for group in self._groups)
            words = ["sh", "-c", join + 'exec "$@"', "sh", *words, "--keep-unit"]
        with self.root.with_suffix(".console").open("a") as console:
            self._process = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=console, stderr=console)
        self._init = wait_for(self._find_init, "systemd to start")
        wait_for(
            lambda: not self.attempt("systemctl is-active multi-user.target").returncode, "the boot", 120
        )
        self.run("id me || useradd -m -p '*' -s /bin/bash me")

    def halt(self):
        with contextlib.suppress(ProcessLookupError):
            self._process.send_signal(signal.SIGTERM)
        try:
            self._process.wait(90)
        except subprocess.TimeoutExpired:
            os.kill(self._init, signal.SIGKILL)
            self._process.wait()
        for group in self._groups:
            for folder, _, _ in os.walk(group, topdown=False):
                os.rmdir(folder)
        self._groups = []

    def attempt(self, script):
        """Run a shell script as the container's root."""
        enter = ["nsenter", f"--target={self._init}", "--all", "--root", "--wd", "env", "-i"]
        words = [*enter, "PATH=/usr/local/bin:/usr/bin:/usr/sbin", "LANG=C.UTF-8", "sh", "-ec", script]
        return subprocess.run(words, capture_output=True, text=True, stdin=subprocess.DEVNULL)

    def run(self, script):
        done = self.attempt(script)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}"
        return done.stdout.strip()

    def show(self, unit, name):
        return self.run(f"systemctl show --value -p {name} {unit}")

    def _find_init(self):
        assert self._process.poll() is None, f"systemd-nspawn ended; see {self.root}.console"
        found = subprocess.run(["pgrep", "-P", str(self._process.pid), "-x", "systemd"], capture_output=True)
        return int(found.stdout or 0)
