"""Sources that read from real servers on loopback."""

import base64
import contextlib
import json
import socket
import subprocess
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from itertools import islice

import cv2
import numpy as np
import pytest
from rig import Run, lab_of, write_testbed
from scipy.io import wavfile
from waiting import ROOT

from ecomobifog.common.addresses import without_passwords
from ecomobifog.tasks import AppError, camera, pictures, video, wav
from ecomobifog.tasks.loader import load_app
from ecomobifog.tasks.runner import Runner, Source

PASSWORD = "s3cret"
JPEG = cv2.imencode(".jpg", np.full((48, 64, 3), 90, np.uint8))[1].tobytes()


class Handler(SimpleHTTPRequestHandler):
    """Files, and an MJPEG stream of 20 pictures. With ?stall or ?drop, it stops short in that way."""

    def do_GET(self):
        if self.headers["Authorization"] != "Basic " + base64.b64encode(f"ann:{PASSWORD}".encode()).decode():
            self.send_response(401)
            self.send_header("WWW-Authenticate", 'Basic realm="camera"')
            self.send_header("Content-Length", "0")
            self.end_headers()
            return
        with contextlib.suppress(ConnectionError):
            if self.path.startswith("/mjpeg"):
                self.send_response(200)
                self.send_header("Content-Type", "multipart/x-mixed-replace; boundary=next")
                self.end_headers()
                head = f"--next\r\nContent-Type: image/jpeg\r\nContent-Length: {len(JPEG)}\r\n\r\n"
                self.wfile.write((head.encode() + JPEG + b"\r\n") * 20)
            else:
                super().do_GET()
            if self.path.endswith("?stall"):
                self.server.ended.wait()

    def copyfile(self, source, target):
        data = source.read()
        target.write(data[: len(data) * 2 // 3] if self.path.endswith(("?stall", "?drop")) else data)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def _no_proxy_and_no_password_shown(monkeypatch, capfd, caplog):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield
    logged = [record.getMessage() for record in caplog.get_records("call")]
    assert PASSWORD not in "".join([*capfd.readouterr(), *logged])


@pytest.fixture
def site(tmp_path):
    writer = cv2.VideoWriter(str(tmp_path / "v.avi"), cv2.VideoWriter.fourcc(*"MJPG"), 10, (64, 48))
    for picture in np.random.default_rng(0).integers(0, 255, (30, 48, 64, 3), np.uint8):
        writer.write(picture)
    writer.release()
    wavfile.write(tmp_path / "a.wav", 8000, np.zeros(24000, np.int16))
    with ThreadingHTTPServer(("127.0.0.1", 0), lambda *given: Handler(*given, directory=tmp_path)) as server:
        server.ended = threading.Event()
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://ann:{PASSWORD}@127.0.0.1:{server.server_port}"
        server.ended.set()
        server.shutdown()


def counts(source):
    return {record.kind: record.count for record in source.passed_over}


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("rtsp://ann:p@ss/w rd@cam:554/1", "rtsp://ann:***@cam:554/1"),
        ("http://cam:81/v.cgi?user=ann&pwd=x%21&size=2", "http://cam:81/v.cgi?user=ann&pwd=***&size=2"),
        (
            'a = "mqtt://h:1" # ann@lab\nb = "rtsp://a:b@c"',
            'a = "mqtt://h:1" # ann@lab\nb = "rtsp://a:***@c"',
        ),
        ("photos/key=1:2@3", "photos/key=1:2@3"),
    ],
)
def test_only_passwords_are_hidden(text, shown):
    assert without_passwords(text) == shown


def test_a_file_over_http_ends_and_equals_the_file(site, tmp_path):
    frames = video(f"{site}/v.avi")
    assert not frames.live
    assert list(frames) == list(video(tmp_path / "v.avi"))
    assert Runner(load_app("objects", tmp_path)).open_source(f"{site}/v.avi", None).live is False


def test_an_mp4_is_read_from_a_server_that_cannot_seek(site, tmp_path):
    writer = cv2.VideoWriter(str(tmp_path / "v.mp4"), cv2.VideoWriter.fourcc(*"mp4v"), 10, (160, 120))
    for picture in np.random.default_rng(0).integers(0, 255, (40, 120, 160, 3), np.uint8):
        writer.write(picture)
    writer.release()
    source = Source("frame", lambda: video(f"{site}/v.mp4"), False)
    assert (len(list(source)), source.passed_over) == (40, [])


@pytest.mark.parametrize(("read", "name", "whole"), [(video, "v.avi", 30), (wav, "a.wav", 3)])
def test_a_download_that_breaks_off_is_reported(site, read, name, whole):
    source = Source("frame", lambda: read(f"{site}/{name}?drop"), False)
    assert 0 < len(list(source)) < whole
    assert counts(source) == {"truncated_file": 1}


def test_a_download_that_stalls_is_an_error(site):
    with pytest.raises(AppError, match="sent nothing for 1 s"):
        list(video(f"{site}/v.avi?stall", timeout_s=1))


@pytest.mark.parametrize("path", ["mjpeg", "mjpeg?stall"])
def test_mjpeg_is_live_and_reconnects_when_it_closes_or_stalls(site, path):
    source = Source("frame", lambda: video(f"{site}/{path}", timeout_s=1), False)
    assert source.live
    given = 0
    while given + counts(source).get("replaced_picture", 0) <= 20:  # more than one connection has
        given += bool(next(source))
    source.close()
    assert counts(source)["reconnection"] >= 1


def test_a_wrong_address_says_why(site):
    for read, address, message in [
        (video, f"{site}/absent.avi", "status 404"),
        (video, f"{site}/".replace("ann", "bob"), "status 401; check the user name"),
        (video, f"{site}/", "gives no picture"),
        (video, site.replace("http", "gopher"), "an address starts with"),
        (wav, f"{site}/mjpeg", "may never end"),
        (pictures, site, "use video"),
    ]:
        with pytest.raises(AppError, match=message) as raised:
            read(address)
        assert PASSWORD not in str(raised.value)


@pytest.mark.parametrize("scheme", ["http", "rtsp"])
def test_a_server_that_never_answers_times_out(scheme):
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(AppError, match=r"ann:\*\*\*@"):
        camera(f"{scheme}://ann:{PASSWORD}@127.0.0.1:{silent.getsockname()[1]}/", timeout_s=0.2)


def test_a_run_streams_an_address_and_records_no_password(site, tmp_path):
    address = f"{site}/a.wav?signed={'x' * 300}"
    with lab_of(write_testbed(tmp_path, "sound", servers=["fog"], stream={"input": address})) as lab:
        run = Run(lab, tmp_path / "out")
        summary = run.result()
    assert (summary["frames_done"], summary["input"]) == (3, address.replace(PASSWORD, "***"))
    written = "".join(path.read_text() for path in run.out.iterdir())
    assert PASSWORD not in written + run.log + json.dumps(summary)


@contextlib.contextmanager
def rtsp_camera(port=0):
    command = ["/usr/bin/python3", ROOT / "tests/support/rtsp_camera.py", str(port), "ann", PASSWORD]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            yield int(server.stdout.readline())
        finally:
            server.kill()


@pytest.mark.rtsp
def test_an_rtsp_camera_that_is_killed_and_restarted_is_read_again():
    with rtsp_camera() as port:
        with pytest.raises(AppError, match="the user name and password"):
            camera(f"rtsp://bob:{PASSWORD}@127.0.0.1:{port}/live")
        source = Source("frame", lambda: camera(f"rtsp://ann:{PASSWORD}@127.0.0.1:{port}/live"), False)
        assert source.live
        assert len(list(islice(source, 5))) == 5
    with rtsp_camera(port):
        while "reconnection" not in counts(source):  # Frames from before the kill may still be buffered.
            next(source)
        assert len(list(islice(source, 5))) == 5
        assert counts(source)["reconnection"] == 1
        source.close()
