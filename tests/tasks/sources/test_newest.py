"""Live sources give their newest picture. The cameras are real MJPEG streams on loopback."""

import contextlib
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import cv2
import numpy as np
import pytest
from waiting import wait_for

from ecomobifog.results.caveats import source_caveats
from ecomobifog.tasks import camera
from ecomobifog.tasks.codec import decode
from ecomobifog.tasks.runner import Source

AT_ONCE = 60  # FFmpeg looks at many pictures before it gives the first


def jpeg_of(number):
    """Sixteen stripes, one for each bit."""
    bits = np.array([[255 * (number >> bit & 1) for bit in range(16)]], np.uint8)
    return cv2.imencode(".jpg", cv2.resize(bits, (128, 16), interpolation=cv2.INTER_NEAREST))[1].tobytes()


def number_in(jpeg):
    stripes = cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_GRAYSCALE)[8, 4::8]
    return sum(1 << bit for bit, level in enumerate(stripes) if level > 127)


class Stream(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "multipart/x-mixed-replace; boundary=next")
        self.end_headers()
        number = 0
        with contextlib.suppress(ConnectionError):
            while wait_for(lambda: number < self.server.taken or self.server.off, "a picture"):  # noqa: B023
                if self.server.off:
                    return
                jpeg, number = jpeg_of(number), number + 1
                head = f"--next\r\nContent-Type: image/jpeg\r\nContent-Length: {len(jpeg)}\r\n\r\n"
                self.wfile.write(head.encode() + jpeg + b"\r\n")
        self.server.left += "Lavf" in self.headers["User-Agent"]

    def log_message(self, *_):
        pass


@pytest.fixture
def new_camera(monkeypatch):
    """Each sends its pictures up to the number `taken`, and counts the times that FFmpeg has `left`."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    servers = []

    def start(taken=AT_ONCE):
        servers.append(server := ThreadingHTTPServer(("127.0.0.1", 0), Stream))
        server.taken, server.off, server.left = taken, False, 0
        server.address = f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        return server

    yield start
    for server in servers:
        server.off = True
        server.shutdown()
        server.server_close()


def take(server, frames, more):
    """Returns the last picture's number once it has arrived, without reading the source."""
    server.taken += more
    wait_for(lambda: number_in(cv2.imencode(".jpg", frames._newest._picture)[1]) == server.taken - 1, "it")
    return server.taken - 1


def test_two_zipped_cameras_each_give_their_newest_and_the_rest_are_counted(new_camera):
    fast, slow, opened = new_camera(), new_camera(), []

    def both():
        opened.extend(camera(each.address, reconnect_s=0) for each in (fast, slow))
        return zip(*opened, strict=False)

    source = Source("frame", both, True)
    for _ in range(4):
        newest = [take(fast, opened[0], 30), take(slow, opened[1], 1)]
        assert list(map(number_in, decode(next(source)))) == newest
    fast.off = slow.off = True  # To close a stream that is silent takes seconds.
    replaced = fast.taken + slow.taken - 2 * 4
    assert source_caveats(source.passed_over) == [
        f"The source skipped: pictures replaced by newer ones ({replaced})."
    ]


def test_a_reader_that_keeps_up_gets_each_picture_once_and_nothing_is_counted(new_camera):
    server = new_camera()
    frames = camera(server.address, reconnect_s=0)
    take(server, frames, 0)
    next(frames)
    source = Source("frame", lambda: frames, False)
    for number in range(AT_ONCE, AT_ONCE + 5):
        server.taken += 1
        assert number_in(decode(next(source))) == number
    assert source.passed_over == []
    server.off = True


@pytest.mark.parametrize("closed", [True, False])
def test_a_camera_that_is_closed_or_let_go_of_hangs_up(new_camera, closed):
    server = new_camera(taken=2**30)
    frames = camera(server.address)
    if closed:
        frames.close()
        assert list(frames) == []
    else:
        del frames
    wait_for(lambda: server.left, "the connection's end")


def test_a_program_that_leaves_its_camera_open_exits_cleanly(new_camera):
    program = "import sys; from ecomobifog.tasks import camera; frames = camera(sys.argv[1]); next(frames)"
    ended = subprocess.run([sys.executable, "-c", program, new_camera(2**30).address], capture_output=True)
    assert ended.returncode == 0, ended.stderr
