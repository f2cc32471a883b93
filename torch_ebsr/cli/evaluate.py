"""Score methods on benchmark folders, and print one table.

examples:
  torch-ebsr evaluate Set5 --suite restoration -m foe -m adaptive3 -m tv --latex table.tex
  torch-ebsr evaluate Set5 Set14 --protocol bicubic --scale 2 --scale 3 --published
  torch-ebsr evaluate Set5 -s 4 --noise 0 --noise 5 --metric psnr --metric lr-psnr --plot sweep.pdf
  torch-ebsr evaluate Set5 -s 4 -m bicubic --model NET=net_x4.pth --guide NET --against NET
  torch-ebsr evaluate Set5 -s 4 --model MINE=my_network.py:build --weights MINE=mine.pth
  torch-ebsr evaluate RealSR --protocol real --method bicubic --method photo

protocols:
  bicubic      MATLAB's reduction, rounded; luma scores without a border of SCALE
  bd           7x7 Gaussian of sigma 1.6, rounded; scored as bicubic
  usrnet       circular blur in 8 bits, corner-aligned; RGB scores without a border of SCALE squared
  paper        circular 7x7 Gaussian of sigma 2, corner-aligned; scores of the whole image
  gaussian8    eight Gaussians for each image, then MATLAB's reduction; modes blind and true-kernel
  anisotropic  a random elongated Gaussian for each image; the same modes
  levin        photographs with real camera shake, scored at the best shift; the same modes
  burst        turned and shifted noisy frames; modes one-frame, all-frames and true-motion
  real         pairs from a camera, or pictures with no original; RGB scores at scale 1, and luma above
  camera, real-esrgan, classical, resized, enlarged
               a random history for each image, from that preset of RandomDegrade

protocols of the suite, which do not round the input, tell the noise, and score RGB:
  upscale      MATLAB's reduction, with noise of 12.75 (0.05)
  deblur       circular Gaussian of sigma 3, with the same noise
  denoise      noise of 25
  inpaint      70% of the pixels are missing, at random
  box          the central quarter of the area is missing
  mosaic       an RGGB mosaic; scores without a border of 10
  fourier      75% of the columns of the Fourier transform are missing
"""

import argparse
import os
import tempfile
import warnings
from pathlib import Path

import torch

from ..evaluation import IncompleteEvaluation, Results, write_inputs
from ..evaluation.plan import check_rows
from ..evaluation.reports.figure import cases_to_draw, stacked_figure
from ..evaluation.reports.plots import plot_format
from ..evaluation.run import score_settings
from ..evaluation.running.saving import free_input_folder
from ..files import Picture, write_picture
from ..files.capacity import check_format
from ..files.folders.guarding import files_named, guard_inputs
from ..utils import distributed
from ..utils.atomic import refuse_existing
from .evaluate_options import FILE_STYLES, settings_from
from .evaluate_options import configure as configure
from .lineup import methods_from, named_metrics
from .options import report


def _try_writing(path: Path) -> None:
    """Fail now, and not after the scoring, if nothing can be made where ``path`` is to be."""
    folder = next(folder for folder in path.absolute().parents if os.path.lexists(folder))
    try:
        tempfile.NamedTemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"nothing can be written in {folder}: {error.strerror}") from None


def _checked_files(args: argparse.Namespace) -> list[Path]:
    tables = [getattr(args, style) for style in FILE_STYLES]
    files = [Path(path) for path in (*tables, args.plot, args.figure and args.figure[1]) if path]
    for path in files:
        refuse_existing(path, args.overwrite)
    for path in (*files, *(Path(folder, "images") for folder in (args.save_images, args.save_inputs) if folder)):
        _try_writing(path)
    if args.plot:
        plot_format(args.plot)
    if args.figure:
        check_format(Picture(torch.zeros(3, 1, 1, dtype=torch.uint8)), args.figure[1])
    elif args.region is not None:
        raise ValueError("--region goes with --figure")
    return files


def _write(results: Results, args: argparse.Namespace) -> None:
    if args.published:
        results = results.with_published()
        if not any(row.source for row in results):
            warnings.warn("no published figures match this data set, protocol and scale", stacklevel=1)
    against = args.against if any(row.method == args.against for row in results) else None
    wide = args.columns or args.wide or ("methods" if args.suite else False)
    layout = {"per_image": args.per_image, "against": against, "wide": wide}
    print(results.table(args.format, **layout))
    for style in (style for style in FILE_STYLES if getattr(args, style)):
        results.save(getattr(args, style), style, overwrite=args.overwrite, **layout)
    if args.plot:
        results.plot(args.plot, overwrite=args.overwrite)


def run(args: argparse.Namespace) -> int:
    files, settings, methods = _checked_files(args), settings_from(args), methods_from(args)
    images = [path for setting in settings for path in setting.images.files]
    guard_inputs(files, [*images, *files_named(vars(args), besides=[*FILE_STYLES, "plot", "figure"])])
    metrics = named_metrics(args.metric or []) or None
    asked = files or metrics or args.method or args.prior or args.outputs or args.model or args.save_images
    if scoring := asked or not args.save_inputs:
        check_rows(methods, settings, args.against)
    drawn = cases_to_draw(settings, args.figure[0], args.region) if args.figure else []
    written = settings if args.save_inputs else []
    for setting in written:
        free_input_folder(args.save_inputs, setting.dataset, setting.images, setting.protocol, args.overwrite)
    results, failures = Results(), []
    with distributed.process_group():
        options = args.cost, args.save_images, args.overwrite, not args.quiet and distributed.is_first()
        try:
            results = score_settings(settings, methods, metrics, *options, distribute=True) if scoring else results
        except IncompleteEvaluation as error:
            results, failures = error.results, error.failures
        if distributed.is_first():
            for failure in failures:
                report(f"error: {failure}")
            if results:
                _write(results, args)
            # These come after the scoring, so that they do not stand in the way of resuming it.
            for setting in written:
                folder = write_inputs(setting.images, setting.protocol, args.save_inputs, overwrite=args.overwrite)
                report(f"inputs written to {folder}")
            if drawn:
                figure = stacked_figure(drawn, methods, args.region, metrics)
                write_picture(Picture.from_pil(figure), args.figure[1], overwrite=args.overwrite)
    return int(bool(failures))
