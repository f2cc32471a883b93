"""Score methods on benchmark folders, and print one table.

examples:
  torch-ebsr evaluate Set5 Set14 --protocol bicubic --scale 2 --scale 3 --published
  torch-ebsr evaluate Set5/HR --lr Set5/LR_bicubic/X4 --scale 4 --json scores.json
  torch-ebsr evaluate Set5 --protocol usrnet --scale 3 --kernel motion.npy --noise 2.55 --color all
  torch-ebsr evaluate Set5 Set14 -s 4 --outputs theirs=results --model IMDN=imdn_x4.pth --against bicubic --wide
  torch-ebsr evaluate Classic5 --scale 1 --jpeg 10 --jpeg 30 --prior foe --prior adaptive

protocols:
  bicubic      MATLAB's reduction, rounded; luma scores without a border of SCALE
  bd           7x7 Gaussian of sigma 1.6, rounded; scored as bicubic
  usrnet       circular blur, corner-aligned; RGB scores without a border of SCALE squared
  paper        circular 7x7 Gaussian of sigma 2, corner-aligned; scores of the whole image
  gaussian8    eight Gaussians for each image, then MATLAB's reduction; modes blind and true-kernel
  anisotropic  a random elongated Gaussian for each image; the same modes
  levin        photographs with real camera shake, scored at the best shift; the same modes
  burst        turned and shifted noisy frames; modes one-frame, all-frames and true-motion
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import torch

from ..evaluation import IncompleteEvaluation, Results, evaluate, write_inputs, zoomed_figure
from ..evaluation.reports.figure import find_case, region_of
from ..evaluation.running.contenders import MethodLike, Setting, table_rows
from ..evaluation.sets.case import open_images
from ..files import Picture, write_picture
from ..files.writing import check_format
from ..utils import distributed
from ..utils.atomic import refuse_existing
from .evaluate_options import FILE_STYLES, methods_from, protocols_from
from .evaluate_options import configure as configure
from .options import report, solver_options

# Benchmarks keep their originals in a subfolder with one of these names, which says nothing in a table.
GENERIC_NAMES = ("hr", "gt", "original", "gtmod", "image_srf_")


def _names(folders: list[Path]) -> list[str]:
    """The shortest endings of the paths that say something and tell the folders apart."""
    paths = [folder.resolve() for folder in folders]
    if len(set(paths)) < len(paths):
        raise ValueError("a folder is given twice")
    lengths = [1 + (path.name.lower().rstrip("0123456789") in GENERIC_NAMES) for path in paths]
    while True:
        names = ["/".join(path.parts[-length:]) for path, length in zip(paths, lengths, strict=True)]
        if len(set(names)) == len(names):
            return names
        lengths = [length + (names.count(name) > 1) for name, length in zip(names, lengths, strict=True)]


def _runs(args: argparse.Namespace) -> list[Setting]:
    """One for each folder and protocol."""
    if args.lr and len(args.lr) != len(args.folders):
        raise ValueError(f"got {len(args.lr)} --lr for {len(args.folders)} folders: give one for each")
    protocols, device = protocols_from(args), distributed.choose_device(args.device)
    options = {name: value for name, value in solver_options(args).items() if name != "prior"}
    options |= {"noise_std": protocols[0].noise / 255} if args.known_noise else {}
    options |= {"jpeg": args.solver_jpeg} if args.solver_jpeg else {}
    reading = {"max_pixels": args.max_pixels, "lr_pattern": args.lr_pattern, "kernels": args.kernels}
    return [
        Setting(name, open_images(folder, protocol, inputs, name=name, **reading), protocol, options, device)
        for folder, inputs, name in zip(
            args.folders, args.lr or [None] * len(args.folders), _names(args.folders), strict=True
        )
        for protocol in protocols
    ]


def _check_rows(methods: dict[str, MethodLike], runs: list[Setting], against: str | None) -> None:
    """Find mistakes before the first long run."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = dict.fromkeys(label for setting in runs for label in table_rows(methods, setting))
    for name in methods:
        if not any(name in (label, label.rpartition(":")[0]) for label in rows):
            reasons = [str(warning.message) for warning in caught if repr(name) in str(warning.message)]
            raise ValueError(reasons[0])
    if against is not None and against not in rows:
        raise ValueError(f"--against must name one of the rows {', '.join(rows)}, got {against!r}")


def _run_to_draw(runs: list[Setting], args: argparse.Namespace) -> Setting | None:
    """The first run that has the figure's image."""
    if args.figure is None:
        if args.region is not None:
            raise ValueError("--region goes with --figure")
        return None
    image, path = args.figure
    check_format(Picture(torch.zeros(3, 1, 1, dtype=torch.uint8)), path)
    for setting in runs:
        if (case := find_case(setting.images, setting.protocol, image)) is not None:
            region_of(case, args.region)
            return setting
    raise ValueError(f"--figure must name an image, such as {runs[0].images.names[0]!r}, got {image!r}")


def _write(results: Results, files: dict[str, Path], args: argparse.Namespace) -> None:
    if args.published:
        results = results.with_published()
        if not any(row.source for row in results):
            warnings.warn("no published figures match this data set, protocol and scale", stacklevel=1)
    against = args.against if any(row.method == args.against for row in results) else None
    layout = {"per_image": args.per_image, "against": against, "wide": args.wide}
    print(results.table(args.format, **layout))
    for style, path in files.items():
        results.save(path, style, overwrite=args.overwrite, **layout)


def run(args: argparse.Namespace) -> int:
    files = {style: getattr(args, style) for style in FILE_STYLES if getattr(args, style)}
    written = [*files.values(), *([Path(args.figure[1])] if args.figure else [])]
    if len({path.resolve() for path in written}) < len(written):
        raise ValueError("two tables are to be written to the same file")
    for path in written:
        refuse_existing(path, args.overwrite)
    runs, methods = _runs(args), methods_from(args)
    asked = written or args.method or args.prior or args.outputs or args.model or args.save_images
    scoring = asked or not args.save_inputs
    if scoring:
        _check_rows(methods, runs, args.against)
    drawn = _run_to_draw(runs, args)
    shared: dict[str, Any] = {"solver_options": runs[0].solver_options, "device": runs[0].device}
    results, failures = Results(), []
    with distributed.process_group():
        for setting in runs if args.save_inputs and distributed.is_first() else []:
            folder = write_inputs(setting.images, setting.protocol, args.save_inputs, overwrite=args.overwrite)
            report(f"inputs written to {folder}")
        for setting in runs if scoring else []:
            try:
                results += evaluate(
                    setting.images,
                    methods,
                    protocol=setting.protocol,
                    cost=args.cost,
                    save_images=args.save_images,
                    overwrite=args.overwrite,
                    progress=not args.quiet and distributed.is_first(),
                    distribute=True,
                    **shared,
                )
            except IncompleteEvaluation as error:
                results += error.results
                failures += error.failures
        if distributed.is_first():
            for failure in dict.fromkeys(failures):
                report(f"error: {failure}")
            if results:
                _write(results, files, args)
            if drawn is not None:
                figure = zoomed_figure(drawn.images, methods, drawn.protocol, args.figure[0], args.region, **shared)
                write_picture(Picture.from_pil(figure), args.figure[1], overwrite=args.overwrite)
    return int(bool(failures))
