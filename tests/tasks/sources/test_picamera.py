"""On a stand-in for picamera2 0.3, written from its source. No camera has been tested."""

import sys
from concurrent.futures import Future
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from ecomobifog.tasks import AppError, pi_camera, video


@pytest.fixture
def cameras(monkeypatch):
    """Each camera that was opened. It looks at something red, and stalls after three frames."""
    opened = []

    class Picamera2:
        def __init__(self, camera_num):
            if camera_num or any(camera.is_open for camera in opened):
                raise RuntimeError(f"No camera number {camera_num} found")
            self.is_open, self.frames_left, self.jobs = True, 0, []
            opened.append(self)

        def create_video_configuration(self, main, controls, queue):
            return main | controls

        def configure(self, config):
            self.config = config

        def start(self):
            self.frames_left = 3

        def capture_array(self, wait):
            job, (width, height) = Future(), self.config["size"]
            if self.frames_left:
                self.frames_left -= 1
                red = {"RGB888": (0, 0, 255), "BGR888": (255, 0, 0)}[self.config["format"]]
                job.set_result(np.full((height, width, 3), red, np.uint8))
            else:
                self.jobs.append(job)
            return job

        def wait(self, job, timeout):
            return job.result(timeout)

        def cancel_all_and_flush(self):
            self.jobs = []

        def close(self):
            assert not self.jobs, "the real one would hang"
            self.is_open = False

    monkeypatch.setitem(sys.modules, "picamera2", SimpleNamespace(Picamera2=Picamera2))
    return opened


def test_frames_are_live_jpegs_of_the_right_size_and_colour(cameras):
    frames = pi_camera(size_px=(64, 48), fps=5, timeout_s=0.01)
    picture = cv2.imdecode(np.frombuffer(next(frames), np.uint8), cv2.IMREAD_COLOR)
    assert (frames.live, picture.shape, cameras[0].config["FrameRate"]) == (True, (48, 64, 3), 5)
    assert picture[0, 0].tolist() == pytest.approx([0, 0, 255], abs=3)
    frames.close()
    assert not cameras[0].is_open


def test_a_camera_that_stalls_is_opened_again(cameras):
    frames = video("picamera://0", timeout_s=0.01)
    assert all(next(frames) for _ in range(4))
    frames.close()
    assert len(cameras) >= 2
    assert not any(camera.is_open for camera in cameras)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (lambda: pi_camera(1), "rpicam-hello.*No camera number 1"),
        (lambda: pi_camera(size_px=640), "width and height"),
        (lambda: pi_camera(fps=0), "above 0"),
        (lambda: video("picamera://front"), "picamera://0"),
    ],
)
def test_a_wrong_camera_or_setting_is_named(cameras, source, cause):
    with pytest.raises(AppError, match=cause):
        source()


@pytest.mark.parametrize(
    ("failure", "fix"), [("ImportError", "apt install python3-picamera2"), ("ValueError", "numpy<2")]
)
def test_a_library_that_does_not_load_says_how_to_fix_it(tmp_path, monkeypatch, failure, fix):
    (tmp_path / "picamera2.py").write_text(f"raise {failure}('no')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(AppError, match=fix):
        pi_camera()
