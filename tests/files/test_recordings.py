"""Videos as cameras, tuners and editors leave them, and what must come through into a result."""

import resource
import subprocess
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

import gpufilt as gf
from gpufilt._files.video import verifying, writing
from tests.files import videos
from tests.files.videos import scenes, seen
from tests.processes import command
from tests.reference import assert_same, noise

UNCHANGED = "-f median:1"
WRITTEN = ["mp4", "mov", "mkv", "webm", "avi", "ts"]
OPEN_GOP = {"x264-params": "open-gop=1:keyint=12:min-keyint=12:scenecut=0:bframes=3:b-adapt=0"}


def moving(index):
    pixels = np.full((96, 128, 3), 60, "u1")
    pixels[20:40, index % 100 : index % 100 + 20] = 200
    return av.VideoFrame.from_ndarray(pixels)


def record(path, count=25, start=0, codec="libx264", options=None, sound=None, prepare=None):
    """At 25 frames a second, from frame number `start` on. `sound` is a codec, a rate and samples."""
    with av.open(path, "w", options={"mpegts_m2ts_mode": "0"}) as file:
        video = file.add_stream(codec, 25, options, width=128, height=96)
        audio = sound and file.add_stream(sound[0], sound[1], layout="stereo")
        if prepare:
            prepare(file, video)
        packets = []
        for index in range(count):
            frame = moving(index)
            frame.pts = start + index
            packets += video.encode(frame)
        packets += video.encode()
        if sound:
            samples = sound[2] if sound[2:] else np.full(count * sound[1] // 25, 0.25)
            block = av.AudioFrame.from_ndarray(
                np.stack([samples] * 2).astype("f4"), "fltp", "stereo"
            )
            block.sample_rate, block.time_base = sound[1], Fraction(1, sound[1])
            block.pts = start * sound[1] // 25
            packets += audio.encode(block) + audio.encode()
        file.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))


def heard(path):
    """The second at which the sound starts, how long it lasts, and its peak."""
    with av.open(path) as file:
        frames = list(file.decode(audio=0))
    peak = max(np.abs(frame.to_ndarray()).max() for frame in frames)
    return frames[0].time, sum(frame.samples / frame.sample_rate for frame in frames), peak


@pytest.mark.parametrize("extension", WRITTEN)
@pytest.mark.parametrize(
    ("source", "codec", "rate"),
    [
        ("avi", "pcm_s16le", 44100),
        ("avi", "pcm_u8", 11024),
        ("avi", "adpcm_ima_wav", 22050),
        ("mov", "pcm_s24be", 48000),
        ("mov", "pcm_mulaw", 8000),
        ("mts", "ac3", 48000),
        ("mkv", "flac", 96000),
        ("mkv", "libopus", 48000),
        ("mp4", "aac", 44100),
    ],
)
def test_any_sound_comes_through_into_any_container(run, source, codec, rate, extension):
    record(f"in.{source}", sound=(codec, rate), options={"bf": "0"})
    said = run(f"in.{source} -o out.{extension} {UNCHANGED}")
    assert "out of step" not in said
    start, length, _ = heard(f"out.{extension}")
    slack = 2 * 1024 / rate + 0.05  # AAC starts with a block of silence, and fills up its last.
    assert length == pytest.approx(1, abs=slack)
    assert start == pytest.approx(seen(f"out.{extension}").frames[0].time, abs=slack)


@pytest.mark.parametrize("extension", ["mkv", "mp4", "avi"])
def test_a_recordings_late_clock_starts_at_zero(run, extension):
    record("in.mts", 50, start=25 * 3600, sound=("ac3", 48000))
    run(f"in.mts -o out.{extension} {UNCHANGED}")
    with av.open(f"out.{extension}") as file:
        assert file.duration / 1e6 == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("second_start", [0, 25 * 3600])
def test_takes_that_were_joined_follow_one_another(run, second_start):
    record("a.ts", start=250, sound=("mp2", 48000))
    record("b.ts", start=second_start + 25, sound=("mp2", 48000))
    Path("in.ts").write_bytes(Path("a.ts").read_bytes() + Path("b.ts").read_bytes())
    run(f"in.ts -o out.mkv {UNCHANGED}")
    times = seen("out.mkv").milliseconds
    assert len(times) == 50
    assert times[-1] == pytest.approx(1960, abs=150)
    assert float(seen("out.mkv").sound[-1][0]) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    ("codec", "options"),
    [
        ("libx264", OPEN_GOP),
        ("mpeg2video", {"g": "12", "bf": "2"}),
        ("libx265", {"x265-params": "log-level=none:keyint=12:repeat-headers=1"}),
    ],
)
@pytest.mark.parametrize("cut", [188 * 41, 188 * 47 + 50])
def test_a_recording_may_start_and_end_anywhere(run, codec, options, cut):
    record("whole.ts", 100, codec=codec, options=options)
    Path("in.ts").write_bytes(Path("whole.ts").read_bytes()[cut:-cut])
    assert "first few frames are left out" in run(f"in.ts -o out.mkv {UNCHANGED} --quality 100")
    whole = [frame.to_ndarray()[:96].astype(int) for frame in seen("whole.ts").frames]
    frames = seen("out.mkv").frames
    assert len(frames) > 12
    assert frames[0].time == 0
    for frame in frames:  # None is patched together.
        assert min(np.abs(frame.to_ndarray()[:96] - each).max() for each in whole) <= 3


def test_packets_lost_within_a_recording_fail_it(cli, rng):
    videos.write("whole.ts", scenes(rng, 30))
    data = Path("whole.ts").read_bytes()
    middle = len(data) // 376 * 188
    Path("in.ts").write_bytes(data[:middle] + data[middle + 3 * 188 :])
    status, said = cli(f"run in.ts -o out.mp4 {UNCHANGED}")
    assert (status, "it is damaged" in said) == (1, True)


@pytest.mark.parametrize("extension", ["mkv", "webm", "avi"])
@pytest.mark.parametrize("hole", [slice(0.5, 1), slice(0.4, 0.6)])
def test_zeros_in_place_of_frames_fail_the_file(cli, rng, extension, hole):
    codec = "libvpx-vp9" if extension == "webm" else "ffv1"
    videos.write(source := Path(f"in.{extension}"), scenes(rng, 40), codec=codec, options={})
    data = bytearray(source.read_bytes())
    start, stop = (int(share * len(data)) for share in (hole.start, hole.stop))
    data[start:stop] = bytes(stop - start)
    source.write_bytes(data)
    status, said = cli(f"run {source} -o out.mkv {UNCHANGED}")
    assert (status, "it is damaged" in said) == (1, True)


@pytest.mark.parametrize(("extension", "codec"), [("mkv", "libx265"), ("avi", "ffv1")])
def test_a_wrong_checksum_fails_the_file(cli, rng, extension, codec):
    options = {"level": "3"} if codec == "ffv1" else {"x265-params": "log-level=none"}
    videos.write(
        source := Path(f"in.{extension}"), scenes(rng, 9, 64), codec=codec, options=options
    )
    assert cli(f"run {source} -o whole.mkv {UNCHANGED}")[0] == 0
    with av.open(source) as file:
        packet = [packet for packet in file.demux() if packet.size][4]
    data = bytearray(source.read_bytes())
    data[packet.pos + packet.size // 2] ^= 1
    source.write_bytes(data)
    status, said = cli(f"run {source} -o out.mkv {UNCHANGED}")
    assert (status, "it is damaged" in said) == (1, True)


@pytest.mark.parametrize(("size", "matrix"), [((720, 1280), 1), ((576, 720), 6)])
def test_an_unnamed_matrix_is_the_one_that_players_take(run, size, matrix):
    green = (173, 42, 26) if matrix == 1 else (145, 54, 34)
    shapes = [size, *[(size[0] // 2, size[1] // 2)] * 2]
    planes = [np.full(shape, value, "u1") for shape, value in zip(shapes, green, strict=True)]
    videos.write("in.mp4", [planes], colorspace=2)
    assert np.abs(gf.io.read("in.mp4").array[0, 0, 0] - np.array([0, 255, 0])).max() <= 1
    run("in.mp4 -o out.mp4 -f gaussian_pyramid:2")
    for name, named in (("out_0.mp4", 2), ("out_1.mp4", 1 if matrix == 1 else 2)):
        assert [int(plane[0, 0]) for plane in seen(name).planes[0]] == pytest.approx(green, abs=1)
        assert seen(name).frames[0].colorspace == named


def test_sound_outlasts_a_short_last_frame(run):
    with av.open("in.mkv", "w") as file:
        video = file.add_stream("libx264", 1000, width=128, height=96)
        finish_sound = videos.add_sound(file, "flac", 3)
        for index in range(25):
            frame = moving(index)
            frame.pts = 40 * index
            file.mux(video.encode(frame))
        file.mux(video.encode())
        finish_sound()
    run(f"in.mkv -o out.mkv {UNCHANGED}")
    assert heard("out.mkv")[1] == pytest.approx(3)


@pytest.mark.parametrize("extension", WRITTEN)
def test_what_was_trimmed_off_stays_off(run, extension):
    samples = np.zeros(96_000)
    samples[:30_000] = np.sin(np.arange(30_000) / 10) / 2
    record("in.mp4", 50, start=-17, sound=("aac", 48000, samples))
    assert heard("in.mp4")[2] < 0.01
    run(f"in.mp4 -o out.{extension} {UNCHANGED}")
    assert heard(f"out.{extension}")[2] < 0.01
    assert len(seen(f"out.{extension}").frames) == 33


def test_sound_with_a_repeated_time_is_all_kept(run):
    with av.open("in.mkv", "w") as file:
        video = file.add_stream("libx264", 1, width=128, height=96)
        audio = file.add_stream("aac", 48000, layout="mono")
        block = av.AudioFrame.from_ndarray(np.zeros((1, 48000), "f4"), "fltp", "mono")
        block.sample_rate, block.pts = 48000, 0
        file.mux(video.encode(moving(0)) + video.encode())
        packets = audio.encode(block) + audio.encode()
        packets[20].pts = packets[20].dts = packets[19].pts
        file.mux(packets)
    run(f"in.mkv -o out.mp4 {UNCHANGED}")
    assert len(seen("out.mp4").sound) == len(packets)


@pytest.mark.parametrize("codec", ["libvpx", "libvpx-vp9"])
@pytest.mark.parametrize("extension", ["webm", "mkv", "png"])
def test_a_webms_transparency_is_kept(run, codec, extension):
    pixels = np.full((48, 64, 4), (0, 255, 0, 0), "u1")
    pixels[10:30, 10:30] = 255, 0, 0, 255
    with av.open("in.webm", "w") as file:
        options = {"auto-alt-ref": "0", "b": "2M"}
        stream = file.add_stream(codec, 10, options, width=64, height=48, pix_fmt="yuva420p")
        file.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgba")) + stream.encode())
    run(f"in.webm -o out.{extension} {UNCHANGED}")
    alpha = gf.io.read(f"out.{extension}").array[..., 3].reshape(48, 64)
    assert np.abs(alpha.astype(int) - pixels[..., 3]).mean() < 2


def test_transparency_that_no_codec_holds_is_said(run):
    gf.io.write("in.png", np.zeros((2, 33, 47, 4), "u1"))
    assert "laid on white" in run(f"in.png -o out.webm {UNCHANGED}")
    assert gf.io.read("out.webm").array.min() > 250


@pytest.mark.parametrize("extension", [*WRITTEN, "tif"])
def test_the_aspect_of_pixels_is_kept_or_its_loss_is_said(run, extension):
    def widen(file, stream):
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    record("in.mp4", prepare=widen)
    is_said = "aspect" in run(f"in.mp4 -o out.{extension} {UNCHANGED}")
    assert is_said == (extension == "tif" or seen(f"out.{extension}").aspect != Fraction(4, 3))


def test_a_containers_cropping_is_said(run):
    def limited(file, stream):
        stream.codec_context.color_range = videos.LIMITED

    record("in.webm", 3, codec="libvpx-vp9", prepare=limited)
    assert "cropping" not in run(f"in.webm -o whole.mp4 {UNCHANGED}")
    data = bytearray(Path("in.webm").read_bytes())
    colors = data.index(b"\x55\xb0")  # This element gives way to a PixelCropBottom.
    size = data[colors + 2] - 0x80
    data[colors : colors + 3 + size] = b"\x54\xaa" + bytes([0x80 + size]) + (8).to_bytes(size)
    Path("in.webm").write_bytes(data)
    assert "without its cropping" in run(f"in.webm -o out.mp4 {UNCHANGED}")


@pytest.mark.parametrize("extension", ["mp4", "mov"])
def test_usual_tags_have_their_atoms_and_others_are_kept_too(run, extension):
    tags = {"title": "Pond", "com.apple.quicktime.model": "Häme 9"}
    record("in.mkv", 3, prepare=lambda file, _: file.metadata.update(tags))
    assert "gpufilt:" not in run(f"in.mkv -o out.{extension} {UNCHANGED}")
    assert b"\xa9nam" in Path(f"out.{extension}").read_bytes()
    assert tags.items() <= seen(f"out.{extension}").tags.items()
    assert "without its tags com.apple.quicktime.model" in run(f"in.mkv -o out.avi {UNCHANGED}")


def test_tags_that_are_no_utf8_keep_their_bytes(run):
    record("in.mp4", 3, prepare=lambda file, _: file.metadata.update(title="H##me"))
    Path("in.mp4").write_bytes(Path("in.mp4").read_bytes().replace(b"H##me", b"H\xe4\xe4me"))
    run(f"in.mp4 -o out.mp4 {UNCHANGED}")
    assert b"H\xe4\xe4me" in Path("out.mp4").read_bytes()


def test_hevc_stays_hevc_in_a_transport_stream(run):
    record("in.mts", 10, codec="libx265", options={"x265-params": "log-level=none"})
    run(f"in.mts -o out.mts {UNCHANGED}")
    assert seen("out.mts").codec == "hevc"


@pytest.mark.parametrize("extension", WRITTEN)
@pytest.mark.parametrize("shape", [(3, 34, 66, 3), (3, 33, 47)])
def test_the_highest_quality_loses_nothing(rng, run, extension, shape):
    stack = noise(rng, shape, "u1")
    gf.io.write(f"out.{extension}", stack, quality=100)
    result = np.stack(
        [frame.to_ndarray(format="rgb24") for frame in seen(f"out.{extension}").frames]
    )
    assert_same(result, np.broadcast_to(stack.reshape(*shape[:3], -1), result.shape))


@pytest.mark.parametrize(
    ("codec", "options", "more"),
    [
        ("libx264", {"qp": "0"}, ""),
        ("libx265", {"x265-params": "log-level=none:lossless=1"}, ""),
        ("libsvtav1", {}, "--quality 100"),
    ],
)
def test_lossless_video_stays_so_and_can_be_asked_for(run, rng, codec, options, more):
    videos.write("in.mkv", scenes(rng, 3, 64), codec=codec, options=options)
    run(f"in.mkv -o out.mkv {UNCHANGED} {more}")
    for old, new in zip(seen("in.mkv").frames, seen("out.mkv").frames, strict=True):
        assert_same(new.to_ndarray(), old.to_ndarray())


@pytest.mark.parametrize("extension", ["mkv", "mp4"])
def test_a_full_disk_is_named(run, rng, extension):
    gf.io.write("in.mkv", noise(rng, (30, 120, 160, 3), "u1"), quality=100)
    done = subprocess.run(
        command("run", "in.mkv", "-o", f"out.{extension}", "-f", "median:1"),
        capture_output=True,
        text=True,
        check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5)),
    )
    assert (done.returncode, done.stderr.count("\n"), "File too large" in done.stderr) == (
        1,
        1,
        True,
    )


def test_frames_that_a_muxer_drops_fail_the_file(cli, monkeypatch):
    record("in.mp4", 5)
    meant = verifying.Meant
    monkeypatch.setattr(writing.verifying, "Meant", lambda count, *rest: meant(count + 1, *rest))
    status, said = cli(f"run in.mp4 -o out.mp4 {UNCHANGED}")
    assert (status, "has 5 of 6 frames" in said, Path("out.mp4").exists()) == (1, True, False)


def test_typescript_is_no_video(run):
    Path("in").mkdir()
    Path("in/a.ts").write_text("export const G = 1;\n" * 50)
    record("in/b.ts", 3)
    assert "1 file done, 0 failed, 1 non-image file skipped" in run(f"in -o out {UNCHANGED}")
