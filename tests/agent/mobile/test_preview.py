import io

import numpy as np
import pytest
from PIL import Image
from rig import write_testbed

from ecomobifog.agent.mobile.shell.watching.preview import Previewer
from ecomobifog.cli import main
from ecomobifog.results.schema.news import MAX_PREVIEW_BYTES
from ecomobifog.tasks import App, AppError
from ecomobifog.tasks.codec import encode
from ecomobifog.tasks.runner import Runner

NOISE = np.random.default_rng(0).integers(0, 2, (320, 320, 3), np.uint8) * 255


def app_of(source=(), middle=(), last=()):
    app = App("shown")

    @app.source(**dict.fromkeys(source, True))
    def frame():
        yield 1

    @app.task(**dict.fromkeys(middle, True))
    def blurred(frame):
        return frame

    @app.task(**dict.fromkeys(last, True))
    def drawn(blurred):
        return blurred

    @app.sink
    def keep(frame, drawn):
        pass

    return app


def preview_of(*values):
    previewer = Previewer(Runner(app_of(last=["preview"])), "drawn")
    for frame, value in enumerate(values):
        previewer.keep(frame, {"frame": encode("not for the page"), "drawn": value})
    return previewer.make()


def file_of(picture, kind, **options):
    picture.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"last": ["preview", "private"]}, "but is private"),
        ({"middle": ["private"], "last": ["preview"]}, "takes the private task 'blurred'"),
        ({"middle": ["preview"]}, "no sink takes its result"),
    ],
)
def test_a_preview_that_could_show_a_private_value_or_nothing_is_refused(options, words):
    with pytest.raises(AppError, match=words):
        app_of(**options).graph()


def test_what_a_task_has_made_public_may_be_previewed_and_nothing_is_by_default():
    assert Runner(app_of(source=["private"], last=["preview"])).previewed == "drawn"
    assert Runner(app_of()).previewed is None


def test_the_user_cannot_preview_an_app_that_offers_none(tmp_path, capsys):
    assert main(["lab", str(write_testbed(tmp_path, "sound")), "--preview"]) == 2
    assert "offers no preview" in capsys.readouterr().err


@pytest.mark.parametrize(
    "value",
    [
        NOISE,
        NOISE[..., 0],
        Image.new("P", (2000, 3)),
        file_of(Image.new("RGBA", (900, 700)), "PNG"),
        file_of(Image.new("RGB", (1920, 1080)), "JPEG", comment="where it was taken"),
    ],
    ids=["noise", "grey", "palette", "png", "jpeg"],
)
def test_any_picture_becomes_a_small_jpeg_with_no_metadata(value):
    about, jpeg = preview_of(encode(value))
    assert (about.text, len(jpeg) <= MAX_PREVIEW_BYTES, b"taken" in jpeg) == (None, True, False)
    assert max(Image.open(io.BytesIO(jpeg)).size) <= 320


def test_an_array_is_read_in_opencvs_order():
    jpeg = preview_of(encode(np.full((8, 8, 3), (255, 0, 0), np.uint8)))[1]
    assert Image.open(io.BytesIO(jpeg)).getpixel((4, 4))[2] > 240


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ({"birds": 2}, "{'birds': 2}"),
        ("x" * 999, "x" * 299 + "…"),
        (b"raw", "3 bytes"),
        (b"\xff\xd8\xff broken", "It cannot be shown (UnidentifiedImageError)."),
    ],
)
def test_anything_else_becomes_a_short_text_which_a_skip_leaves_showing(value, text):
    about, jpeg = preview_of(encode(value), b"")
    assert (about.frame, about.text, jpeg) == (0, text, None)
