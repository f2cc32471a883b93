"""Writing videos for the tests."""

import av
import numpy as np


def film(path, frames, codec="ffv1", layout="bgr0", given="rgb24", tags=None, **options):
    with av.open(path, "w") as file:
        stream = file.add_stream(codec, 25, options)
        shape = {"height": frames.shape[1], "width": frames.shape[2], "pix_fmt": layout}
        for name, value in (shape | (tags or {})).items():
            setattr(stream.codec_context, name, value)
        for frame in frames:
            made = av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), given)
            for name, value in (tags or {}).items():
                setattr(made, name, value)
            file.mux(stream.encode(made))
        file.mux(stream.encode())
