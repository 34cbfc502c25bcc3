"""Measure a lab's link from outside the product, with UDP between two of its namespaces."""

import itertools
import json
import subprocess
import sys

SERVER = """
import socket
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
sock.bind(("", 7))
print(flush=True)
while True:
    sock.sendto(*sock.recvfrom(2000))
"""
CLIENT = """
import json, select, socket, sys, time
address, count, gap_s, patience_s = sys.argv[1], int(sys.argv[2]), *map(float, sys.argv[3:])
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
sock.connect((address, 7))
sent_s, echoes = [], []
while len(echoes) < count:
    if len(sent_s) < count and (not sent_s or time.monotonic() >= sent_s[-1] + gap_s):
        sent_s.append(time.monotonic())
        sock.send(b"%1000d" % (len(sent_s) - 1))
    if select.select([sock], [], [], gap_s if len(sent_s) < count else patience_s)[0]:
        number = int(sock.recv(2000))
        echoes.append((number, time.monotonic() - sent_s[number]))
    elif len(sent_s) == count and time.monotonic() > sent_s[-1] + patience_s:
        break
print(json.dumps(echoes))
"""


def echoes(lab, sender, receiver, count, gap_s, patience_s):
    """The number and the round-trip time of each packet that came back, in order of arrival."""
    enter, python = lab.namespaces.enter, [sys.executable, "-S", "-c"]
    with subprocess.Popen([*enter(receiver), *python, SERVER], stdout=subprocess.PIPE) as server:
        try:
            server.stdout.readline()
            words = [lab.namespaces.address(receiver), str(count), str(gap_s), str(patience_s)]
            return json.loads(subprocess.check_output([*enter(sender), *python, CLIENT, *words], timeout=300))
        finally:
            server.kill()


IMPAIRED_LINKS = [
    {"between": ["mobile", "fog"], "delay": "30 ms", "jitter": "10 ms", "max_rate": "50 Mbit/s"},
    {"between": ["fog", "cloud"], "loss": "10 %"},
]


def check_impaired_links(lab, patience_s=0.5):
    """A busy machine only adds time, so the quickest echoes are the ones to judge."""
    untouched = echoes(lab, "mobile", "cloud", 50, 0.001, patience_s)
    assert len(untouched) == 50
    assert (base_s := min(time_s for _, time_s in untouched)) < 0.02
    delayed = echoes(lab, "mobile", "fog", 40, 0.02, patience_s)
    times_s = sorted(time_s for _, time_s in delayed)
    # Without jitter, none would be back in under 60 ms.
    assert 0.039 < times_s[0] < 0.059 + base_s
    assert times_s[-1] > 0.062
    close = [number for number, _ in echoes(lab, "fog", "mobile", 300, 0.0002, patience_s)]
    assert len(close) == 300
    # Jitter keeps the order. Two cores may still swap a packet now and then.
    assert sum(later < earlier for earlier, later in itertools.pairwise(close)) < 15
    # Each echo crosses twice, so 810 are expected, with a standard deviation of 12.
    assert 750 < len(echoes(lab, "cloud", "fog", 1000, 0.0002, patience_s)) < 870
