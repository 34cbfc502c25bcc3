"""A desk, and the three hosts of docs/how-to/deploy.md. The Pi reaches the cloud through the fog."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

from containers import Container
from veth_pair import ADDRESSES, VethPair
from waiting import ROOT, wait_for

PI, FOG, UPLINK, CLOUD = *ADDRESSES[4], "10.77.1.1", "10.77.1.2"
NAMES = {PI: "pi.local", FOG: "fog.local", CLOUD: "cloud.example.org"}
POLICY = "/sys/devices/system/cpu/cpufreq/policy0"
STATE = "/var/lib/ecomobifog/mobile"
PHONE = '[nodes.phone]\ntier = "mobile"\nplatform = "termux"\nssh = "me@pi.local"\n'
PREFIX, PHONE_STATE = "/home/me/usr", "/home/me/.local/state/ecomobifog/phone"
# Termux's python-NAME is played by the wheel of that name in /srv/index.
PKG = """for name; do case $name in python-ensurepip-wheels) ;; python-*)
    /opt/ecomobifog/mobile/venv/bin/pip -qqq install --no-index -f /srv/index "${name#python-}" \\
        -t /home/me/.local/lib/python3.11/site-packages
esac; done"""
# Plain files, made afresh at each boot with the kernel's owner and modes.
STAND_IN_CPUFREQ = f"""
    mount -t tmpfs -o mode=755 none $(dirname {POLICY}); mkdir {POLICY}; cd {POLICY}
    echo 600000 1200000 1800000 >scaling_available_frequencies; echo 0 1 >affected_cpus
    echo ondemand userspace >scaling_available_governors; echo ondemand >scaling_governor
    echo 600000 >scaling_min_freq; echo 1800000 >scaling_max_freq; echo '<unsupported>' >scaling_setspeed
"""


@contextlib.contextmanager
def namespace_beyond(pair):
    name = f"{pair.far}-cloud"
    script = f"""
        ip -n {pair.far} link add uplink type veth peer name wire netns {name}
        ip -n {pair.far} addr add {UPLINK}/24 dev uplink; ip -n {pair.far} link set uplink up
        ip -n {name} addr add {CLOUD}/24 dev wire; ip -n {name} link set wire up; ip -n {name} link set lo up
        ip -n {name} route add {PI} via {UPLINK}; ip -n {pair.near} route add {CLOUD} via {FOG}
        ip netns exec {pair.far} sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
    """
    subprocess.run(["ip", "netns", "add", name], check=True)
    try:
        subprocess.run(["sh", "-ec", script], check=True)
        yield name
    finally:
        subprocess.run(["ip", "netns", "del", name], check=True)


def manual():
    text = (ROOT / "docs/how-to/deploy.md").read_text()
    return "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines()


def newest_run(host, state=STATE):
    return max((host.root / state.lstrip("/") / "stream").glob("*/tasks.csv"), default=None)


def wait_for_frames(host, after=None, where=",fog,", state=STATE):
    def streaming():
        table = newest_run(host, state)
        return table not in (None, after) and table.read_text().count(where) >= 3 and table

    return wait_for(streaming, f"tasks that ran on {where}", 120)


def stand_in_for_termux(host):
    """Gives the account `me` Termux's own commands, as scripts that log their calls."""
    stand_ins = {
        "pkg": PKG,
        "service-daemon": 'pgrep -u me -x runsvdir || setsid -f runsvdir "$SVDIR"',
        **dict.fromkeys(("termux-wake-lock", "termux-wake-unlock"), ""),
    }
    tools = host.root / PREFIX.lstrip("/") / "bin"
    tools.mkdir(parents=True)
    for name, line in stand_ins.items():
        (tools / name).write_text(f'#!/bin/sh\necho {name} "$@" >>/home/me/calls\n{line}\n')
    host.run(
        f"cd {PREFIX}; chmod +x bin/*; ln -s /bin/sh bin; ln -s /usr/bin/python3 bin/python; chown -Rh me ."
    )
    host.run(f"sed -i '1i export PREFIX={PREFIX} PATH={PREFIX}/bin:$PATH' /home/me/.bashrc")


def install_on_desk(desk):
    """The manual's first line, in a copy of the checkout. All else then runs from a plain installed copy."""
    shutil.copytree(
        ROOT, desk / "checkout", ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "demo-out*")
    )
    subprocess.run([sys.executable, "-m", "venv", desk / "venv"], check=True)
    print(f"\n$ {(line := manual()[0])}")
    subprocess.run(f". ../venv/bin/activate; {line} --quiet", shell=True, cwd=desk / "checkout", check=True)
    shutil.rmtree(desk / "checkout")


@contextlib.contextmanager
def booted_site(desk):
    install_on_desk(desk)
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", desk / "id"], check=True)
    config = [f"Host {names}\n HostName {address}" for address, names in NAMES.items()]
    config += [f"Host *\n IdentityFile {desk}/id\n UserKnownHostsFile {desk}/known\n LogLevel ERROR"]
    (desk / "config").write_text("\n".join([*config, " BatchMode yes\n StrictHostKeyChecking accept-new\n"]))
    for tool in ("ssh", "scp"):
        (desk / tool).write_text(f'#!/bin/sh\nexec {shutil.which(tool)} -F {desk}/config "$@"\n')
        (desk / tool).chmod(0o755)
    with contextlib.ExitStack() as stack:
        pair, hosts = stack.enter_context(VethPair()), []
        beyond = stack.enter_context(namespace_beyond(pair))
        for name, namespace in (("pi", pair.near), ("fog", pair.far), ("cloud", beyond)):
            stack.callback(shutil.rmtree, desk / name, ignore_errors=True)
            hosts.append(host := Container(desk / name, namespace, (desk / "id.pub").read_text()))
            with (host.root / "etc/hosts").open("a") as file:
                file.writelines(f"{address} {names}\n" for address, names in NAMES.items())
            stack.callback(host.halt)
            if name == "pi":
                host.run_at_boot(STAND_IN_CPUFREQ)
            host.boot()

        def at_desk(line, status=0):
            print(f"\n$ {line}", flush=True)
            environment = os.environ | {"PATH": f"{desk}:{desk}/venv/bin:{os.environ['PATH']}"}
            words = ["nsenter", f"--net=/run/netns/{pair.near}", "sh", "-c", f"{line} 2>&1"]
            done = subprocess.run(
                words, cwd=desk, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True
            )
            print(done.stdout, end="", flush=True)
            assert done.returncode == status, line
            return done.stdout

        yield SimpleNamespace(
            desk=desk, at_desk=at_desk, pair=pair, hosts=hosts, **{h.root.name: h for h in hosts}
        )
