"""Reading chosen frames of a video, through PyAV."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...utils.atomic import PathLike
from ...utils.process import optional
from ..formats import warn
from ..formats.png import transfer_of
from ..picture import Picture

# The furthest that a codec moves a frame from its place in time.
REORDERED_FRAMES = 16
# Earlier versions ignore a video's range and colour matrix.
_LEAST_PYAV = 17
# A header's duration is in microseconds, and may be this many seconds too long.
_MICROSECONDS, _SLACK = 1e6, 0.03
# FFmpeg's flags for bicubic chroma, at every pixel, with accurate rounding. Its default is over a level too dark.
_ACCURATE = 0x4 | 0x2000 | 0x40000
_FULL_RANGE, _UNSPECIFIED = 2, 2
# From a quantiser's index to its step, by FFmpeg's numbers for VP9, H.264 and MPEG-2 or 4. The first is approximate.
_STEPS: dict[int, Callable[[float], float]] = {
    0: lambda index: 3.2 * 2 ** (index / 45),
    1: lambda index: 2 ** ((index - 4) / 6),
    2: float,
}


def _orientation(frame: Any) -> int:
    """The EXIF orientation that is nearest to the display matrix, which shows (x, y) at (ax + cy, bx + dy)."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return 1
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    if abs(a) + abs(d) >= abs(b) + abs(c):
        return ((1, 4), (2, 3))[a < 0][d < 0]
    return ((5, 8), (6, 7))[c < 0][b < 0]


def _quantiser(frame: Any) -> float:
    """`Metadata.quantiser`. Each codec has a lossless index of 0."""
    told = frame.side_data.get("VIDEO_ENC_PARAMS")
    index = 0 if told is None else float(told.qp_map().mean()) if told.nb_blocks else told.qp
    return index and _STEPS.get(int(told.codec_type), lambda _: 0)(index)


def _picture(frame: Any) -> Picture:
    """Upright, as grey or RGB. More than 8 bits become 16."""
    parts = frame.format.components
    has_alpha, is_deep = any(part.is_alpha for part in parts), max(part.bits for part in parts) > 8
    is_grey = frame.format.name.startswith(("gray", "mono"))
    names = ("rgba", "rgba64le") if has_alpha else ("gray", "gray16le") if is_grey else ("rgb24", "rgb48le")
    # Players take a video that does not name its colour matrix for BT.709 if it is larger than standard definition.
    is_hd = frame.colorspace == _UNSPECIFIED and (frame.width >= 1280 or frame.height > 576)
    matrix = "ITU709" if is_hd else None
    array = frame.to_ndarray(format=names[is_deep], src_colorspace=matrix, interpolation=_ACCURATE).copy()
    if is_deep and not is_grey and not frame.format.is_rgb:
        # The scaler shifts white up to 16 bits, which leaves it short of their largest value.
        white = 2**16 - 2 ** (16 - (parts[0].bits if frame.color_range == _FULL_RANGE else 8))
        array[..., :3] = (array[..., :3] * np.float32(65535 / white)).round().clip(max=65535)
    picture = Picture.from_array(array, has_alpha).upright(_orientation(frame))
    return picture.described(transfer=transfer_of(frame.color_primaries, frame.color_trc), quantiser=_quantiser(frame))


def _times(stream: Any, path: PathLike) -> list[Any]:
    """When each frame is shown, with a warning if the file ends before its header says."""
    times, count, end, is_cut, period = [], 0, 0.0, False, 1 / (stream.average_rate or 1)
    # Sound may go on after the last frame, so it counts towards the file's duration.
    for part in stream.container.demux():
        if part.size:
            start = (part.pts or part.dts or 0) * part.time_base
            end = max(end, start + ((part.duration or 0) * part.time_base or period))
            is_cut = part.is_corrupt
        if part.size and part.stream_index == stream.index:
            count += 1
            if not part.is_discard:
                times.append(part.pts)
    promised = (stream.container.duration or 0) / _MICROSECONDS
    if is_cut or ((count < stream.frames or not stream.frames) and end + max(period / 2, _SLACK) < promised):
        warn(path, f"it is cut short, after {len(times)} frames")
    return times


class Video:
    """The frames of a file's first video stream. Opening it counts them and decodes none."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        with self._stream() as stream:
            #: The pixels in one frame.
            self.pixels: int = stream.codec_context.width * stream.codec_context.height
            self._times = _times(stream, path)
            # These containers store when each frame is shown. Others may leave it out, or guess it.
            self._seeks = stream.container.format.name.startswith(("mov", "matroska")) and None not in self._times
            if (shape := stream.sample_aspect_ratio) and shape != 1:
                warn(path, f"its pixels are {float(shape):.3g} times as wide as high: --size can make them square")
        if not self._times:
            raise ValueError(f"{path} holds no frames")

    def __len__(self) -> int:
        return len(self._times)

    def read(self, numbers: Sequence[int]) -> Iterator[Picture]:
        """The frames with these rising numbers. Only one is held at a time."""
        with self._stream() as stream:
            stream.codec_context.options = {"export_side_data": "venc_params"}
            frames = self._numbered(stream, numbers[0])
            for wanted in numbers:
                frame = next((frame for number, frame in frames if number == wanted), None)
                if frame is None:
                    raise ValueError(f"frame {wanted} of {self.path} cannot be decoded: choose others with --frames")
                if frame.interlaced_frame and wanted == numbers[0]:
                    warn(self.path, "it is interlaced, so whatever moves will show combs: deinterlace it first")
                yield _picture(frame)

    def _numbered(self, stream: Any, first: int) -> Iterator[tuple[int | None, Any]]:
        """The decoded frames, from one that is no later than ``first``."""
        if not self._seeks:
            return enumerate(stream.container.decode(stream))
        times = sorted(self._times)
        # A frame that is shown just before a key frame may be stored after it, and need the key frame before.
        if first > REORDERED_FRAMES:
            stream.container.seek(times[first - REORDERED_FRAMES], stream=stream)
        numbers = {time: number for number, time in enumerate(times)}
        return ((numbers.get(frame.pts), frame) for frame in stream.container.decode(stream))

    @contextmanager
    def _stream(self) -> Iterator[Any]:
        av = optional("av", "video", f"{self.path} is a video, which")
        if int(av.__version__.partition(".")[0]) < _LEAST_PYAV:
            raise ImportError(
                f"PyAV {av.__version__} gets the colours of videos wrong: pip install 'av>={_LEAST_PYAV}'"
            )
        try:
            with open(self.path, "rb") as file, av.open(file, "r") as container:
                if not container.streams.video:
                    raise ValueError(f"{self.path} holds no video")
                yield container.streams.video[0]
        except (av.FFmpegError, OSError) as error:
            raise ValueError(f"{self.path} cannot be read as a video: {error.strerror}") from error
