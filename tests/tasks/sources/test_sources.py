import re
import struct
import threading
import wave
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from scipy.io import wavfile

from ecomobifog.tasks import AppError, camera, pictures, video, wav
from ecomobifog.tasks.codec import decode
from ecomobifog.tasks.loader import load_app
from ecomobifog.tasks.runner import Runner, Source

CAPTURE = "ecomobifog.tasks.sources.capture"
SIGNAL = 0.5 * np.sin(np.arange(2500) / 7)


def brightness(jpeg):
    return cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_GRAYSCALE).mean()


def counts(source):
    return {record.kind: record.count for record in source.passed_over}


def write_video(path, levels):
    codec = {".mp4": "mp4v", ".flv": "FLV1"}.get(path.suffix, "MJPG")
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*codec), 10, (64, 48))
    for level in levels:
        writer.write(np.full((48, 64, 3), level, np.uint8))
    writer.release()


def write_wav(path, width=2, channels=1):
    levels = np.rint(np.repeat(SIGNAL, channels) * 2 ** (8 * width - 1)).astype(int) + 128 * (width == 1)
    with wave.open(str(path), "wb") as file:
        file.setparams((channels, width, 1000, 0, "NONE", ""))
        file.writeframes(b"".join(int(level).to_bytes(width, "little", signed=width > 1) for level in levels))
    return path.read_bytes()


def assert_holds_signal(path, tolerance=1):
    frames = list(wav(path))
    assert [(frame["start_s"], frame["rate_hz"]) for frame in frames] == [(0, 1000), (1, 1000), (2, 1000)]
    samples = np.concatenate([frame["samples"] for frame in frames])
    assert samples.dtype == np.int16
    np.testing.assert_allclose(samples, SIGNAL * 32768, atol=tolerance)


def test_pictures_come_in_natural_order_without_the_strays(tmp_path, caplog):
    names = ["2.jpg", "10.JPG", "Été 9.jpeg", "e\u0301te\u0301 11.PNG", "IMG_1.jpg", "img_1 (2).jpg"]
    for number, name in enumerate(names):
        (tmp_path / name).write_bytes(cv2.imencode(".png", np.full((4, 4), number, np.uint8))[1])
    for stray in ("._2.jpg", "Thumbs.db", "notes.txt", "not found.jpg"):
        (tmp_path / stray).write_text("no picture")
    (tmp_path / "empty.jpg").touch()
    (tmp_path / "album.jpg").mkdir()
    assert [brightness(file) for file in pictures(tmp_path)] == list(range(len(names)))
    assert "empty.jpg is named like a picture" in caplog.text


def test_a_missing_or_empty_folder_is_refused_at_once(tmp_path):
    with pytest.raises(AppError, match="holds no pictures"):
        pictures(tmp_path)
    with pytest.raises(AppError, match="absent: No such file"):
        pictures(tmp_path / "absent")


def test_a_video_gives_each_frame_and_is_not_live(tmp_path, monkeypatch):
    write_video(tmp_path / "clip.avi", [20, 120, 220])
    (tmp_path / "clip.avi").rename(tmp_path / "vidéo 12:30.AVI")
    monkeypatch.chdir(tmp_path)
    frames = video("vidéo 12:30.AVI")
    assert not frames.live
    assert [brightness(frame) for frame in frames] == pytest.approx([20, 120, 220], abs=4)


def test_a_file_that_is_no_video_is_refused_at_once(tmp_path):
    with pytest.raises(AppError, match="no video file"):
        video(tmp_path / "a.mp4")
    (tmp_path / "a.mp4").write_text("no video")
    with pytest.raises(AppError, match="as a video"):
        video(tmp_path / "a.mp4")


@pytest.fixture
def captures(tmp_path, monkeypatch):
    """Camera 0 is OpenCV's capture of a file of three frames; other cameras are absent."""
    write_video(tmp_path / "0.avi", [50] * 3)
    real, opened = cv2.VideoCapture, []

    def capture(index):
        opened.append(real(str(tmp_path / "0.avi")) if index == 0 else real())
        return opened[-1]

    monkeypatch.setattr(cv2, "VideoCapture", capture)
    return opened


@pytest.mark.parametrize("app", ["objects", "navigation"])
def test_a_camera_makes_a_bundled_app_live_and_is_released(captures, tmp_path, app):
    source = Runner(load_app(app, tmp_path)).open_source("0", None)
    assert source.live
    assert next(source)
    source.close()
    assert not any(capture.isOpened() for capture in captures)


def test_a_camera_that_is_absent_or_stops_is_an_error(captures):
    with pytest.raises(AppError, match="camera 3 gives no picture"):
        camera(3)
    frames = camera(0, reconnect_s=0)
    with pytest.raises(AppError, match="camera 0 gives no picture"):
        list(frames)


def test_a_camera_that_stops_is_opened_again(captures):
    source = Source("frame", camera, False)
    assert len(list(islice(source, 7))) == 7
    source.close()
    assert len(captures) >= 3
    assert len(captures) - 1 <= counts(source)["reconnection"] <= len(captures)
    assert not any(capture.isOpened() for capture in captures)


def test_reconnecting_backs_off_and_gives_up(captures, tmp_path, monkeypatch):
    pauses_s = []

    class Event(threading.Event):
        def wait(self, timeout):
            (tmp_path / "0.avi").unlink(missing_ok=True)
            pauses_s.append(timeout)

    monkeypatch.setattr(f"{CAPTURE}.time", SimpleNamespace(monotonic=lambda: sum(pauses_s)))
    monkeypatch.setattr(f"{CAPTURE}.threading", SimpleNamespace(Event=Event))
    with pytest.raises(AppError, match="after 30 s of reconnecting"):
        list(camera(0, reconnect_s=30))
    assert pauses_s == [0.25, 0.5, 1, 2, 4, 8, 10, 4.25]


def yielding(open_frames):
    yield from open_frames()


def in_a_thread(open_frames):
    frames = open_frames()
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(list, frames).result()


@pytest.mark.parametrize("wrap", [lambda f: f(), lambda f: (x for x in f()), yielding, in_a_thread])
def test_bad_frames_are_passed_over_and_reported_however_the_source_is_wrapped(tmp_path, wrap, caplog):
    path = tmp_path / "a.avi"
    write_video(path, range(0, 240, 20))
    data = bytearray(path.read_bytes())
    starts = [found.start() for found in re.finditer(b"\xff\xd8\xff", data)]
    for start in (starts[3], starts[4], starts[9]):
        size = int.from_bytes(data[start - 4 : start], "little")
        data[start : start + size] = bytes(size)
    path.write_bytes(data)
    source = Source("frame", lambda: wrap(lambda: video(path)), False)
    assert [round(brightness(decode(frame)) / 20) for frame in source] == [0, 1, 2, 5, 6, 7, 8, 10, 11]
    assert counts(source) == {"bad_frame": 3}
    assert caplog.messages == [f"frame 3 of {path} cannot be decoded; skipped"]


@pytest.mark.parametrize("name", ["a.avi", "a.mkv", "a.flv"])
def test_a_truncated_video_is_reported_and_a_whole_one_is_not(tmp_path, name):
    path = tmp_path / name
    write_video(path, range(100))
    whole = Source("frame", lambda: video(path), False)
    assert (len(list(whole)), whole.passed_over) == (100, [])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    cut = Source("frame", lambda: video(path), False)
    given = len(list(cut))
    assert counts(cut) == {"truncated_file": 1}
    assert f"gave {given} of the 100 frames" in cut.passed_over[0].example


def trim_by_edit_list(data):
    for box, offset in ((b"elst", 12), (b"mvhd", 20), (b"tkhd", 24)):
        struct.pack_into(">I", data, data.index(box) + offset, 1200)  # in ms


def add_longer_sound(data):
    """Matroska has one duration for all tracks."""
    struct.pack_into(">d", data, data.index(b"\x44\x89\x88") + 3, 9000)


def leave_frames_empty(data):
    """As an AVI holds a variable rate."""
    for found in list(re.finditer(b"00dc....\xff\xd8", data, re.DOTALL))[5:25:2]:
        (size,) = struct.unpack_from("<I", data, found.start() + 4)
        struct.pack_into("<I4sI", data, found.start() + 4, 0, b"JUNK", size - 8)
    del data[data.rindex(b"idx1") :]
    struct.pack_into("<I", data, 4, len(data) - 8)


@pytest.mark.parametrize(
    ("name", "change", "frames"),
    [("a.mp4", trim_by_edit_list, 12), ("a.mkv", add_longer_sound, 40), ("a.avi", leave_frames_empty, 30)],
)
def test_a_whole_video_whose_header_lists_more_frames_is_not_reported(tmp_path, name, change, frames):
    write_video(path := tmp_path / name, range(40))
    change(data := bytearray(path.read_bytes()))
    path.write_bytes(data)
    assert cv2.VideoCapture(str(path)).get(cv2.CAP_PROP_FRAME_COUNT) > frames
    source = Source("frame", lambda: video(path), False)
    assert (len(list(source)), source.passed_over) == (frames, [])


def test_an_mp4_whose_last_frames_are_blank_bytes_is_reported(tmp_path):
    write_video(path := tmp_path / "a.mp4", range(0, 200, 5))
    data = bytearray(path.read_bytes())
    end = data.rindex(b"moov") - 4
    data[end // 2 : end] = bytes(end - end // 2)
    path.write_bytes(data)
    source = Source("frame", lambda: video(path), False)
    assert 40 - len(list(source)) == counts(source)["bad_frame"] > 0


def test_all_that_a_folder_passes_over_is_counted(tmp_path):
    for name in ("1.png", "2.png", "3.png"):
        cv2.imwrite(str(tmp_path / name), np.zeros((4, 4), np.uint8))
    for name in (".DS_Store", "notes.txt", "\x1b[2J\udcff.jpg"):
        (tmp_path / name).write_text("no picture")
    (tmp_path / "album").mkdir()
    (tmp_path / "link.png").symlink_to("absent")
    source = Source("frame", lambda: pictures(tmp_path), False)
    (tmp_path / "2.png").unlink()
    assert len(list(source)) == 2
    assert counts(source) == {"other_file": 3, "not_a_picture": 1, "unreadable_file": 2}
    assert all(record.example.isprintable() for record in source.passed_over)


def test_a_truncated_wav_is_reported(tmp_path):
    path = tmp_path / "a.wav"
    path.write_bytes(write_wav(path)[:-2000])
    source = Source("frame", lambda: wav(path), False)
    assert len(list(source)) == 2
    assert counts(source) == {"truncated_file": 1}
    assert "1.5 s of the 2.5 s" in source.passed_over[0].example


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_integer_wavs_give_the_same_samples(tmp_path, width, channels):
    write_wav(tmp_path / "é.WAV", width, channels)
    assert_holds_signal(tmp_path / "é.WAV", tolerance=128 if width == 1 else 1)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_float_channels_are_mixed_or_kept_apart(tmp_path, kind):
    wavfile.write(tmp_path / "a.wav", 1000, np.column_stack([1.5 * SIGNAL, 0.5 * SIGNAL]).astype(kind))
    assert_holds_signal(tmp_path / "a.wav")
    apart = next(wav(tmp_path / "a.wav", 0.1, mono=False))["samples"]
    np.testing.assert_allclose(apart, np.outer(SIGNAL[:100], [1.5, 0.5]) * 32768, atol=1)


def extensible(data):
    extension = struct.pack("<HHI", 22, 16, 4) + bytes.fromhex("0100000000001000800000aa00389b71")
    return data[:16] + struct.pack("<IH", 40, 0xFFFE) + data[22:36] + extension + data[36:]


def rf64(data):
    sizes = b"ds64" + struct.pack("<IQQQI", 28, 0, len(data) - 44, 0, 0)
    return b"RF64\xff\xff\xff\xffWAVE" + sizes + data[12:40] + b"\xff" * 4 + data[44:] + b"LIST\0\0\0\0"


RECORDERS = {
    "extensible": extensible,
    "rf64": rf64,
    "odd chunk first": lambda data: data[:12] + b"bext\3\0\0\0abc\0" + data[12:],
    "tags last": lambda data: data + b"LIST\4\0\0\0INFO",
    "piped": lambda data: data[:40] + b"\xff" * 4 + data[44:] + b"\1",
    "power lost": lambda data: b"RIFF\x24\0\0\0" + data[8:40] + bytes(4) + data[44:],
}


@pytest.mark.parametrize("recorder", RECORDERS)
def test_wavs_as_recorders_leave_them_are_read_whole(tmp_path, recorder, caplog):
    path = tmp_path / "a.wav"
    path.write_bytes(RECORDERS[recorder](write_wav(path)))
    assert_holds_signal(path)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"ID3" + data, "is not a WAV file"),
        (lambda data: data[:30], "ends before its sound"),
        (lambda data: data[:44], "holds no sound"),
        (lambda data: data[:12] + data[36:], "does not say how"),
        (lambda data: data[:20] + b"\x11" + data[21:], "compressed.*ffmpeg"),
    ],
)
def test_a_wav_that_cannot_be_read_says_why(tmp_path, damage, message):
    path = tmp_path / "a.wav"
    path.write_bytes(damage(write_wav(path)))
    with pytest.raises(AppError, match=f"a.wav .*{message}"):
        wav(path)
