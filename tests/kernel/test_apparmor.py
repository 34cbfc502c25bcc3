"""The shipped broker unit, with Mosquitto confined as Ubuntu 26.04 confines it."""

import shutil
import socket
from pathlib import Path

import pytest
from guest_machine import eventually, sh

from ecomobifog.common.shipped import SYSTEMD

pytestmark = pytest.mark.kernel

HOME, UNIT = Path("/opt/ecomobifog/fog"), "ecomobifog-broker@fog"
# It has the paths under /etc/mosquitto and /run of AppArmor's profiles/apparmor.d/mosquitto, and like that
# has no flags. The other rules stand for its abstractions.
PROFILE = """profile mosquitto /usr/sbin/mosquitto {
  network, unix, signal, /usr/** mr, /opt/python/** mr, /dev/{null,urandom} rw,
  /etc/{ld.so.cache,passwd,group,hosts,nsswitch.conf} r,
  /run/systemd/notify w, /etc/mosquitto/* r, /etc/mosquitto/{conf.d,certs,ca_certificates}/** r,
}
"""


def accepts_a_client():
    with socket.socket() as client:
        if client.connect_ex(("127.0.0.1", 1883)):
            return False
        client.sendall(b"\x10\x0d\0\4MQTT\4\2\0\0\0\1a")
        return client.recv(4) == b"\x20\2\0\0"


def test_a_confined_broker_starts_once_it_is_suited_to_the_profile(machine):
    (HOME / "broker").mkdir(parents=True)
    machine.defer(shutil.rmtree, HOME)
    (HOME / "broker/mosquitto.conf").write_text("listener 1883 127.0.0.1\nallow_anonymous true\nacl_file a\n")
    (HOME / "broker/a").write_text("topic #\n")
    (HOME / "back-off.sh").touch()
    shutil.copy(SYSTEMD / "ecomobifog-broker@.service", "/etc/systemd/system")
    sh("echo ecomobifog-broker:x:901:900::/:/bin/false >>/etc/passwd; mkdir -p /etc/apparmor.d")
    Path("/etc/apparmor.d/mosquitto").write_text(PROFILE)
    sh("/opt/apparmor_parser --skip-cache --replace /etc/apparmor.d/mosquitto; systemctl daemon-reload")
    machine.defer(sh, "/opt/apparmor_parser --remove /etc/apparmor.d/mosquitto")
    machine.defer(sh, f"systemctl stop {UNIT}")
    sh(f"! systemctl start {UNIT} && systemctl stop {UNIT}")

    sh(f"sh {SYSTEMD}/apparmor.sh fog; systemctl daemon-reload; systemctl start {UNIT}")
    eventually(accepts_a_client, "the broker")
    assert sh(f"cat /proc/$(systemctl show -P MainPID {UNIT})/attr/current") == "mosquitto (enforce)"

    sh(f"rm {HOME}/broker; sh {SYSTEMD}/apparmor.sh fog")
    assert not list(Path("/etc/mosquitto/conf.d").iterdir())
