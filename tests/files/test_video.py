"""Videos, against PyAV's own planes, the standards' arithmetic, OpenCV's player and SciPy."""

import itertools
import re
import sys
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import gpufilt as gf
from gpufilt._base import optional
from gpufilt._engines.chunked import sides
from gpufilt._files import pieces
from gpufilt._files.video.track import through_filter
from gpufilt._jobs import batch
from tests.files import videos
from tests.files.videos import FULL, LIMITED, scenes, seen
from tests.reference import assert_same, noise

UNCHANGED = "-f median:1"
EXACT = f"{UNCHANGED} --quality 100"
UNEVEN = [0, 33, 50, 200, 217, 900]
LAYOUTS = {"420": (2, 2), "422": (2, 1), "444": (1, 1)}


def pixel_format(layout, bits):
    return f"yuv{layout}p{f'{bits}le' * (bits > 8)}"


def worst(ours, theirs):
    pairs = zip(itertools.chain(*ours), itertools.chain(*theirs), strict=True)
    return max(np.abs(a.astype(int) - b).max() for a, b in pairs)


@pytest.fixture
def clip(run, rng):
    videos.write("in.mp4", frames := scenes(rng), sound="aac")
    return frames


@pytest.mark.parametrize("bits", [8, 10, 12])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("color_range", [LIMITED, FULL])
@pytest.mark.parametrize("matrix", videos.MATRICES)
def test_colours_follow_the_range_and_matrix_and_come_back(
    run, rng, matrix, color_range, layout, bits
):
    frames, name = scenes(rng, 2, bits=bits, steps=LAYOUTS[layout]), pixel_format(layout, bits)
    colors = {"colorspace": matrix, "color_range": color_range}
    videos.write("in.mkv", frames, name, codec="ffv1", options={}, **colors)
    array = gf.io.read("in.mkv").array
    expected = np.stack([videos.rgb(planes, matrix, color_range, bits) for planes in frames])
    error = array - expected * np.iinfo(array.dtype).max
    assert array.dtype == ("u1" if bits == 8 else "u2")
    assert np.abs(error).max() < 0.52

    run(f"in.mkv -o out.mkv {UNCHANGED}")
    result = seen("out.mkv")
    assert (result.codec, result.frames[0].format.name) == ("ffv1", name)
    assert {key: getattr(result.frames[0], key) for key in colors} == colors
    assert worst(result.planes, frames) == 0


@pytest.mark.parametrize(
    ("codec", "extension"), [("libx264", "mp4"), ("libx265", "mov"), ("libvpx-vp9", "webm")]
)
@pytest.mark.parametrize("bits", [8, 10])
@pytest.mark.parametrize("color_range", [LIMITED, FULL])
def test_the_codec_depth_and_colour_tags_are_kept(run, rng, codec, extension, bits, color_range):
    colors = {"colorspace": 9, "color_range": color_range, "color_primaries": 9, "color_trc": 18}
    options = {"x265-params": "log-level=none"} if codec == "libx265" else {}
    if (codec, bits) == ("libvpx-vp9", 10):  # PyAV's build of it has only 8.
        codec, extension = "libx264", "mkv"
    source, target = f"in.{extension}", f"out.{extension}"
    frames, name = scenes(rng, 3, 64, bits=bits), pixel_format("420", bits)
    videos.write(source, frames, name, codec=codec, options=options, **colors)
    assert "gpufilt:" not in run(f"{source} -o {target} {EXACT}")
    old, new = seen(source), seen(target)
    assert (new.codec, new.frames[0].format.name) == (old.codec, old.frames[0].format.name)
    assert {key: getattr(new.frames[0], key) for key in colors} == colors
    assert worst(new.planes, old.planes) == 0


@pytest.mark.parametrize("count", [1, 2])
def test_the_shortest_videos_in_hevc(run, rng, count):
    options = {"x265-params": "log-level=none:bframes=0"}
    videos.write("in.mp4", scenes(rng, count, 64), codec="libx265", options=options)
    run(f"in.mp4 -o out.mp4 {UNCHANGED}")
    assert seen("out.mp4").milliseconds == [0, 40][:count]


@pytest.mark.parametrize(
    "name",
    ["gray", "gray10le", "gbrp10le", "gbrp16le", "yuv411p", "yuv440p", "yuva420p", "yuva444p10le"],
)
def test_other_pixel_formats_come_back(run, rng, name):
    bits = av.VideoFormat(name).components[0].bits
    luma = scenes(rng, 1, bits=bits)[0][0]
    planes = [
        luma[:: 1 - 2 * (index == 1)]
        if index in (0, 3) or "gbr" in name
        else np.full((plane.height, plane.width), 120 << bits - 8, luma.dtype)
        for index, plane in enumerate(av.VideoFrame(64, 48, name).planes)
    ]
    videos.write("in.mkv", [planes], name, codec="ffv1", options={}, colorspace=2)
    run(f"in.mkv -o out.mkv {UNCHANGED}")
    assert seen("out.mkv").frames[0].format.name == name
    if "yuv" not in name:
        assert (
            np.abs(
                gf.io.read("in.mkv").array.max() / (256**luma.itemsize - 1) * (2**bits - 1)
                - luma.max()
            )
            < 0.01
        )
    assert worst(seen("out.mkv").planes, [planes]) == 0


def test_hdr10s_levels_are_kept(run, rng):
    levels = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
    options = {"x265-params": f"log-level=none:{levels}:max-cll=1000,400"}
    videos.write(
        "in.mp4", scenes(rng, 3, 64, bits=10), "yuv420p10le", codec="libx265", options=options
    )
    run(f"in.mp4 -o out.mp4 {UNCHANGED}")
    for key in ("MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL"):
        assert seen("out.mp4").side_data[key] == seen("in.mp4").side_data[key]


@pytest.mark.parametrize("pages", ["batch", "time"])
@pytest.mark.parametrize("start", [0, 1500])
@pytest.mark.parametrize("extension", ["mp4", "mov", "mkv", "webm"])
def test_uneven_timestamps_are_kept(run, rng, extension, start, pages):
    times = [start + time for time in UNEVEN]
    videos.write("in.mkv", scenes(rng), milliseconds=times)
    run(f"in.mkv -o out.{extension} -f median:3 --pages {pages}")
    assert seen(f"out.{extension}").milliseconds == times
    assert [round(1000 * frame.timestamp) for frame in gf.io.frames("in.mkv")] == times


def test_a_container_that_moves_timestamps_says_so(run, rng):
    videos.write("in.mkv", scenes(rng), milliseconds=UNEVEN)
    assert "times had to be rounded or moved" in run(f"in.mkv -o out.avi {UNCHANGED}")
    assert len(seen("out.avi").frames) == len(UNEVEN)


def played(path):
    player = cv2.VideoCapture(path)
    player.set(cv2.CAP_PROP_ORIENTATION_AUTO, 1)
    return player.read()[1][..., ::-1].astype(int)


@pytest.mark.parametrize("degrees", [90, 180, -90])
@pytest.mark.parametrize("extension", ["mp4", "mkv", "avi"])
def test_a_turned_video_is_filtered_as_it_is_shown_and_stays_so(run, rng, degrees, extension):
    frames = [[y, np.full_like(u, 128), np.full_like(v, 128)] for y, u, v in scenes(rng, 2)]
    videos.write("in.mp4", frames, prepare=lambda _, stream: stream.set_display_rotation(degrees))
    shown = next(gf.io.frames("in.mp4")).array
    assert np.abs(shown - played("in.mp4")).max() <= 2
    run(f"in.mp4 -o out.{extension} -f maximum:1,9 --quality 100")
    expected = ndimage.maximum_filter(shown, (1, 9, 1))
    assert np.abs(expected - played(f"out.{extension}")).max() <= 3
    assert seen(f"out.{extension}").frames[0].rotation == (
        0 if extension == "avi" else seen("in.mp4").frames[0].rotation
    )


@pytest.mark.parametrize("pages", ["batch", "time"])
@pytest.mark.parametrize(("extension", "sound"), [("mp4", "aac"), ("mkv", "flac"), ("mov", "alac")])
def test_sound_tags_and_chapters_are_copied(run, rng, extension, sound, pages):
    def prepare(container, stream):
        container.metadata["title"] = "Häme"
        chapter = {"id": 1, "start": 0, "end": 400, "time_base": Fraction(1, 1000)}
        container.set_chapters([chapter | {"metadata": {"title": "Opening"}}])
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    videos.write(f"in.{extension}", scenes(rng, 25), sound=sound, prepare=prepare)
    assert "gpufilt:" not in run(f"in.{extension} -o out.{extension} -f median:3 --pages {pages}")
    old, new = seen(f"in.{extension}"), seen(f"out.{extension}")
    assert new.sound == old.sound != []
    assert (new.tags["title"], new.aspect) == ("Häme", Fraction(4, 3))
    assert new.sound_tags["language"] == "fin"
    assert [chapter["metadata"]["title"] for chapter in new.chapters] == ["Opening"]


def test_sound_that_a_container_cannot_hold_is_coded_again(run, clip):
    assert "webm cannot hold aac sound" in run(f"in.mp4 -o out.webm {UNCHANGED}")
    with av.open("out.webm") as container:
        tone = np.concatenate([frame.to_ndarray()[0] for frame in container.decode(audio=0)])
    pitch = np.abs(np.fft.rfft(tone)).argmax() / len(tone) * 48_000
    assert pitch == pytest.approx(0.2 / 2 / np.pi * videos.SOUND_RATE, abs=5)


def test_a_video_is_replaced_in_place_with_its_sound(run, clip):
    sound = seen("in.mp4").sound
    run("in.mp4 -o in.mp4 -f median:3 --overwrite")
    assert (seen("in.mp4").sound, len(seen("in.mp4").frames)) == (sound, len(clip))


@pytest.fixture
def exact_clip(run, rng):
    """RGB without loss, so that a filter's result can be compared exactly."""
    pixels = noise(rng, (23, 20, 30, 3), "u1")
    with av.open("in.mkv", "w") as container:
        stream = container.add_stream("ffv1", 25, width=30, height=20, pix_fmt="bgr0")
        for frame in pixels:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        container.mux(stream.encode())
    return pixels


def decoded(path):
    return np.stack([frame.to_ndarray(format="rgb24") for frame in seen(path).frames])


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("mode", ["reflect", "nearest", "wrap", "constant"])
@pytest.mark.parametrize(
    ("pages", "size"), [("batch", (1, 5, 5, 1)), ("time", (5, 1, 1, 1)), ("volume", (5, 5, 5, 1))]
)
def test_frames_are_filtered_alone_or_in_a_sliding_window(
    run, monkeypatch, exact_clip, pages, size, mode, is_long
):
    if is_long:
        monkeypatch.setattr(pieces, "DEFERRED_BYTES", 0)
        monkeypatch.setattr(sides, "REGION_BYTES", 30 * exact_clip[0].nbytes)
    run(f"in.mkv -o out.mkv -f median:5:mode={mode} --pages {pages}")
    assert_same(decoded("out.mkv"), ndimage.median_filter(exact_clip, size, mode=mode))


@pytest.mark.parametrize(
    "step", ["normalize", "threshold", "clahe:2", "sobel:0 --convert normalize"]
)
def test_small_frames_that_are_filtered_together_stay_apart(run, monkeypatch, exact_clip, step):
    dimmed = (exact_clip * np.linspace(0.2, 1, len(exact_clip))[:, None, None, None]).astype("u1")
    results = gf.io.frames("in.mkv")
    gf.io.write("dim.mkv", (r.replace(array=a) for r, a in zip(results, dimmed, strict=True)))
    run(f"dim.mkv -o together.mkv -f {step}")
    monkeypatch.setattr(batch, "_GROUP_BYTES", 0)
    run(f"dim.mkv -o alone.mkv -f {step}")
    assert_same(decoded("together.mkv"), decoded("alone.mkv"))


def test_a_function_sees_one_frame_at_a_time(run, exact_clip):
    gf.run("in.mkv", "out.mkv", [lambda frame: frame[::-1, 2:]])
    assert_same(decoded("out.mkv"), exact_clip[:, ::-1, 2:])


@pytest.mark.parametrize("name", ["bgr24", "pal8"])
def test_raw_video_loses_nothing(run, rng, name):
    pixels, colors = noise(rng, (20, 32), "u1"), noise(rng, (256, 4), "u1") | [255, 0, 0, 0]
    frame = av.VideoFrame.from_ndarray((pixels, colors.astype("u1")), "pal8").reformat(format=name)
    with av.open("in.avi", "w") as container:
        stream = container.add_stream("rawvideo", 25, width=32, height=20, pix_fmt=name)
        container.mux([*stream.encode(frame), *stream.encode()])
    assert "coded with ffv1" in run(f"in.avi -o out.avi {UNCHANGED}")
    assert_same(decoded("out.avi"), decoded("in.avi"))


def test_frames_go_to_a_gpu_in_batches(run, simulator, exact_clip):
    cp = simulator()
    run("in.mkv -o out.mkv -f median:3 --device cuda --batch-size 8")
    uploads = [size for kind, size, *_ in cp.transfer_log if kind == "upload"]
    assert uploads == [count * exact_clip[0].nbytes for count in (8, 8, 7)]
    assert_same(decoded("out.mkv"), ndimage.median_filter(exact_clip, (1, 3, 3, 1)))


def test_frames_map_and_write_make_a_video(run, rng):
    videos.write("in.mp4", scenes(rng), milliseconds=UNEVEN, sound="aac")
    results = gf.Pipeline(["median:3"]).map(gf.io.frames("in.mp4"))
    gf.io.write("out.mp4", results, quality=100)
    run("in.mp4 -o same.mp4 -f median:3 --quality 100")
    result = seen("out.mp4")
    assert (result.milliseconds, result.sound) == (UNEVEN, seen("in.mp4").sound)
    assert worst(result.planes, seen("same.mp4").planes) == 0


def test_the_sound_ends_with_the_frames_that_are_written(run, rng):
    videos.write("in.mp4", scenes(rng, 50), sound="aac")
    gf.io.write("out.mp4", itertools.islice(gf.io.frames("in.mp4"), 10))
    assert 0.3 < seen("out.mp4").sound[-1][0] < 0.6


@pytest.mark.parametrize("order", ["tt", "bb"])
def test_only_deinterlacing_clears_the_mark_of_interlacing(run, rng, order):
    options = {"flags": "+ildct+ilme", "x264-params": f"{order[0]}ff=1", "crf": "5"}
    videos.write(
        "in.mp4",
        scenes(rng, 3, 64),
        options=options,
        mark=lambda frame: through_filter(frame, "setfield", f"{order[0]}ff"),
    )
    run(f"in.mp4 -o same.mp4 {UNCHANGED}")
    run("in.mp4 -o out.mp4 -f deinterlace -f median:3")
    marks = [seen(name).frames[0].interlaced_frame for name in ("in.mp4", "same.mp4", "out.mp4")]
    assert marks == [True, True, False]
    with av.open("same.mp4") as container:
        assert container.streams.video[0].codec_context.field_order == {"tt": 2, "bb": 3}[order]


@pytest.mark.parametrize("shape", [(4, 33, 47, 3), (4, 32, 48), (1, 16, 16, 3), (3, 1, 1, 3)])
@pytest.mark.parametrize("extension", ["mp4", "mkv", "webm", "avi"])
def test_any_stack_becomes_a_video(run, extension, shape):
    stack = np.broadcast_to(60 + 2 * np.arange(shape[2], dtype="u1"), shape[:3])
    stack = np.stack([stack] * 3, -1) if shape[3:] else stack
    gf.io.write(f"out.{extension}", stack, quality=100)
    grey = stack[..., 0] if shape[3:] else stack
    assert np.abs(gf.io.read(f"out.{extension}").array[..., 1] - grey.astype(int)).max() <= 1


@pytest.mark.parametrize("extension", ["mkv", "mov"])
def test_transparency_is_kept(run, rng, extension):
    stack = np.full((3, 32, 48, 4), 200, "u1")
    stack[:, :, 24:, 3] = 50
    gf.io.write(f"in.{extension}", stack)
    run(f"in.{extension} -o out.{extension} {UNCHANGED}")
    image = gf.io.read(f"out.{extension}")
    assert image.alpha
    assert np.abs(image.array / np.iinfo(image.array.dtype).max * 255 - stack).max() < 2


def test_a_video_becomes_a_stack_or_pictures(run, exact_clip):
    assert "sound and tags" in run(f"in.mkv -o out.tif {UNCHANGED}")
    assert_same(tifffile.imread("out.tif"), exact_clip)
    run(f"in.mkv -o frames/ --format bmp {UNCHANGED}")
    assert_same(cv2.imread("frames/in_22.bmp")[..., ::-1], exact_clip[22])


@pytest.mark.parametrize("step", ["sobel:0", "canny:50:150", "to_gray", "gaussian_pyramid:2"])
def test_results_of_other_types_are_converted_as_for_pictures(run, exact_clip, step):
    gf.io.write("in.png", exact_clip[3])
    run(f"in.mkv -o video/ -f {step}")
    run(f"in.png -o picture/ -f {step}")
    for video, picture in zip(
        *(sorted(Path(n).iterdir()) for n in ("video", "picture")), strict=True
    ):
        assert_same(decoded(video)[3], cv2.imread(str(picture))[..., ::-1])


@pytest.mark.parametrize("extension", ["mp4", "mov", "mkv", "avi"])
@pytest.mark.parametrize("share", [0.01, 0.5, 0.97])
def test_a_video_that_is_cut_short_fails(cli, rng, extension, share):
    videos.write(source := Path(f"in.{extension}"), scenes(rng, 12))
    source.write_bytes(source.read_bytes()[: int(share * source.stat().st_size)])
    status, said = cli(f"run {source} -o out.mp4 {UNCHANGED}")
    assert (status, f"cannot read {source}: it is truncated" in said) == (1, True)
    assert list(Path().iterdir()) == [source]


def test_damage_is_not_painted_over(cli, rng):
    videos.write(source := Path("in.mp4"), scenes(rng, 12))
    data = bytearray(source.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 200] = bytes(200)
    source.write_bytes(data)
    status, said = cli(f"run {source} -o out.mp4 {UNCHANGED}")
    assert (status, "it is damaged" in said, list(Path().iterdir())) == (1, True, [source])


def test_sound_alone_is_no_video(cli):
    with av.open("in.mp4", "w") as container:
        videos.add_sound(container, "aac", 0.2)()
    assert "it holds no video" in cli(f"run in.mp4 -o out.mp4 {UNCHANGED}")[1]


def test_a_folders_videos_keep_their_kind(run, rng):
    Path("in").mkdir()
    videos.write("in/a.mp4", scenes(rng))
    videos.write("in/b.mpg", scenes(rng), codec="mpeg2video", options={})
    gf.io.write("in/c.png", noise(rng, (8, 8), "u1"))
    run(f"in -o out {UNCHANGED}")
    assert [len(seen(name).frames) for name in ("out/a.mp4", "out/b.mkv")] == [6, 6]
    said = run(f"in -o stills --format jpg {UNCHANGED}")
    assert ("a.mp4" in said, [path.name for path in Path("stills").iterdir()]) == (True, ["c.jpg"])


def test_without_the_extra_it_says_what_to_install(cli, clip, monkeypatch):
    gf.io.write("a.png", np.ones((8, 8), "u1"))
    monkeypatch.setitem(sys.modules, "av", None)
    for line in ("in.mp4 -o out.mp4", "in.mp4 -o out.tif", "a.png -o out.mp4"):
        status, said = cli(f"run {line} {UNCHANGED}")
        assert (status > 0, "gpufilt[video]" in said, "Traceback" in said) == (True, True, False)
    assert "gpufilt[video]" in cli(f"run . -o out {UNCHANGED}")[1]
    with pytest.raises(ModuleNotFoundError, match=r"gpufilt\[video\]"):
        gf.io.frames("in.mp4")


def test_a_pyav_from_before_the_extras_bound_is_named(cli, clip, monkeypatch):
    bound = re.search(r'"av>=([\d.]+)"', (Path(__file__).parents[2] / "pyproject.toml").read_text())
    assert bound[1] == ".".join(map(str, optional._OLDEST["av"]))
    own = av.__version__.partition(".")[0]
    for version, is_old in (
        (f"{own}.99", False),
        ("18.1.0", True),
        ("9.2.0", True),
        ("100.0", False),
    ):
        monkeypatch.setattr(sys.modules["av"], "__version__", version)
        status, said = cli(f"run in.mp4 -o out.mp4 --overwrite {UNCHANGED}")
        assert (status > 0, f"av {version} is too old" in said) == (is_old, is_old)
