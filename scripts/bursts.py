"""The scores and pictures of docs/bursts.md."""

import argparse
from importlib.resources import files
from itertools import product
from statistics import fmean

import torch
from common import load_folder, markdown, run_sections
from torch import Tensor

from torch_ebsr import MultiFrameSolver
from torch_ebsr.evaluation import Protocol, cases, psnr
from torch_ebsr.evaluation.reports.panels import side_by_side
from torch_ebsr.files import read_picture
from torch_ebsr.simulation.bursts import photograph

PRIOR = "adaptive2"
COMPARED = ("adaptive", PRIOR)
STRANGERS = [1, 6]


def astronaut() -> Tensor:
    return read_picture(str(files("torch_ebsr") / "data" / "astronaut.png")).pixels[None] / 255


def means(rows: list[list[float]]) -> list[float]:
    return [fmean(column) for column in zip(*rows, strict=True)]


def simulated(args: argparse.Namespace) -> str:
    rows = []
    for scale, prior in product((3, 4), COMPARED):
        protocol, scores = Protocol.named("burst", scale), []
        fuse = protocol.build(MultiFrameSolver, prior=prior)
        for case in cases(args.data / "Set5", protocol):
            results = fuse([case.small]), fuse(case.frames), fuse(case.frames, motion=case.motion)
            scores.append([float(protocol.score(result, case.reference)[0]) for result in results])
        one, every, true = means(scores)
        rows.append([f"×{scale}, {protocol.frames} frames", prior, one, every, every - one, true])
    return markdown(("Set5", "Prior", "One frame", "All frames", "Gain", "With the true motion"), rows)


def strangers(args: argparse.Namespace) -> str:
    protocol, scores = Protocol.named("burst", 3), []
    fuse, bursts = protocol.build(MultiFrameSolver, prior=PRIOR), list(cases(args.data / "Set5", protocol))
    for case, other in zip(bursts, bursts[1:] + bursts[:1], strict=True):
        assert case.frames is not None and other.frames is not None
        mixed, (height, width) = case.frames.clone(), case.small.shape[2:]
        mixed[:, STRANGERS] = other.frames[:, STRANGERS].tile(3, 3)[..., :height, :width]
        kept = [index for index in range(protocol.frames) if index not in STRANGERS]
        results = fuse(mixed[:, kept], reference=kept.index(protocol.frames // 2)), fuse(mixed)
        scores.append([float(protocol.score(result, case.reference)[0]) for result in results])
    return markdown(("Set5 ×3, 8 frames", "Two left out", "Two of another scene"), [["PSNR", *means(scores)]])


def ghost(args: argparse.Namespace) -> str:
    """A patch crosses the astronaut's burst."""
    protocol, scene = Protocol.named("burst", 3), astronaut()
    motion, scenes = protocol.burst(scene)[1][0], scene.repeat(protocol.frames, 1, 1, 1)
    for index, moved in enumerate(scenes):
        moved[:, 153:177, 63 + 13 * index : 87 + 13 * index] = scene[0, :, 203:227, 20:44]
    clean = [photograph(moved[None], one[None], 3, 1.2)[0] for moved, one in zip(scenes, motion, strict=True)]
    frames, truth = protocol.record(torch.cat(clean), "ghost"), scenes[protocol.frames // 2]
    fuse, middle = protocol.build(MultiFrameSolver, prior=PRIOR, color="all"), frames[protocol.frames // 2]
    results = {"one frame": fuse([middle]), "8 frames": fuse(frames)}
    panels = {"input": middle.repeat_interleave(3, 1).repeat_interleave(3, 2), **results, "original": truth}
    crops = {label: image[:, 55:185, 60:180] for label, image in panels.items()}
    side_by_side(crops, zoom=2).save(args.output / "burst.png", optimize=True)
    scores = [float(psnr(*(part[:, 153:177, 63:178] for part in (image, truth)))) for image in results.values()]
    return markdown(("A moving patch", *results), [["RGB PSNR along its path", *scores]])


def video(args: argparse.Namespace) -> str:
    protocol, rows = Protocol.named("bicubic", 4), []
    for clip, prior in product(("calendar", "walk"), COMPARED):
        fuse = protocol.build(MultiFrameSolver, prior=prior, motion="flow")
        originals = protocol.crop(torch.cat(list(load_folder(args.data / "Vid4" / clip).values())))
        frames, middle = protocol.degrade(originals), len(originals) // 2
        one, every = (float(protocol.score(fuse(part), originals[middle])[0]) for part in ([frames[middle]], frames))
        rows.append([clip, prior, one, every, every - one])
    return markdown(("Vid4 ×4", "Prior", "One frame", "7 frames", "Gain"), rows)


def real(args: argparse.Namespace) -> str:
    """Bursts from a webcam. There is no original, so the result is a picture of each."""
    fuse, rows = MultiFrameSolver(4, "gaussian:1.6", prior=PRIOR), []
    for name in ("disk", "eia", "text"):
        frames = torch.cat(list(load_folder(args.data / "bursts" / name).values()))
        fusion, middle = fuse.solve(frames, variances=False), frames[len(frames) // 2]
        panels = {"bicubic": fuse.interpolate(middle), "one frame": fuse([middle]), "all frames": fusion.image}
        side_by_side(panels, zoom=2).save(args.output / f"burst_{name}.png")
        rows.append([name, len(frames), float(fusion.weights.mean((1, 2)).sum()), f"burst_{name}.png"])
    return markdown(("Burst", "Frames", "Sum of their weights", "Picture"), rows)


if __name__ == "__main__":
    run_sections(__doc__, {section.__name__: section for section in (simulated, strangers, ghost, video, real)})
