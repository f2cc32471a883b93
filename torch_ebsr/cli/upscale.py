"""Super-resolve image files, stacks and folders.

examples:
  torch-ebsr upscale photo.jpg -o large.png --scale 2.5 --photo
  torch-ebsr upscale photos/ -o large/ --size 1920x
  torch-ebsr upscale shaken.png -o sharp.png --scale 1 --kernel auto:motion --save-kernel shake.png
  torch-ebsr upscale raw.tif -o rgb.tif --scale 1 --mosaic RGGB
  torch-ebsr upscale cells.tif -o large.tif --scale 2 --kernel psf.tif --uncertainty

Outputs in a folder are PNG, or TIFF, FITS or .npy for such input. Those that the same settings made
are skipped, so the command resumes an interrupted run. A file that fails is named, and the others are done.
"""

import argparse
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from tqdm import tqdm

from ..degradation.value import Degradation
from ..degradation.words import in_words
from ..files import IntensityRange, Picture, Stack
from ..files.capacity import check_format
from ..files.declaring import declared, retyped
from ..files.folders.guarding import files_named
from ..files.folders.jobs import Job, check_jobs, plan_jobs
from ..files.folders.stamps import stamp_on
from ..files.kernels.storage import check_kernel_format, write_kernel
from ..files.upscaling import Call, examined, prepare_call, solved_picture, solved_uncertainty
from ..solvers.single import EBSRSolver
from ..utils import distributed
from ..utils.process import explained
from .options import USER_ERRORS, add_shared_options, report
from .settings import add_settings, output_size, own_compression, settings_digest, solver_arguments, with_chosen_exif


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="image files, or folders of them")
    parser.add_argument("-o", "--output", required=True, help="a folder, or for one input an image file")
    parser.add_argument(
        "-r", "--recursive", action="store_true", help="search subfolders, and mirror them in the output"
    )
    parser.add_argument(
        "--uncertainty", action="store_true", help="also write the posterior standard deviation, as NAME.std.tif"
    )
    parser.add_argument(
        "--save-kernel",
        action="append",
        type=Path,
        metavar="FILE",
        help="write the kernel used: .png to look at; .npy, .mat, .txt or .tif for --kernel. May be repeated",
    )
    add_settings(parser)
    add_shared_options(parser)


def _findings(args: argparse.Namespace) -> list[Path]:
    return [*(args.save_kernel or []), *filter(None, [args.save_degradation])]


def _pages(stack: Stack, task: str, args: argparse.Namespace) -> Iterable[Picture]:
    hidden = args.quiet or len(stack) == 1 or not distributed.is_first()
    pages = declared(stack, len(stack), args.nodata, args.mask, args.mosaic)
    return tqdm(pages, f"{Path(stack.path).name}: {task}", len(stack), unit="page", leave=False, disable=hidden)


def _detail(intensity: IntensityRange, picture: Picture) -> float:
    """How much a page says about the blur. A stack's first page is often empty or out of focus."""
    values, valid = intensity.stretch(picture).float(), picture.usable
    values = values if valid is None else values.where(valid, torch.nan)
    return float(sum(values.diff(dim=axis).square().nansum() for axis in (1, 2)))


def _examine(
    stack: Stack, solver: EBSRSolver, device: torch.device, args: argparse.Namespace
) -> tuple[Callable[[Picture], Call], Degradation | None]:
    """What makes each page's call, and the degradation if that is to be told or saved. Pages share their kernel."""
    intensity, options = IntensityRange.of(_pages(stack, "range", args)), own_compression(solver, stack.first, args)
    intensity = intensity.for_any_type(stack.first) if args.dtype else intensity
    hidden = args.quiet or not distributed.is_first()
    options["progress"] = partial(tqdm, unit="tile", leave=False, delay=1, disable=hidden)
    prepare = partial(prepare_call, solver, device=device, intensity=intensity, options=options)
    known, _ = solver.known_degradation(stack.first.pixels.shape)
    if not (known.blur.search or args.photo or args.save_kernel or args.save_degradation):
        return prepare, None
    page = max(_pages(stack, "kernel", args), key=partial(_detail, intensity))
    call, found = examined(solver, page, prepare(page))
    if known.blur.search or args.photo:
        tqdm.write(f"{stack.path}: {in_words(found)}")
    options["degradation"] = replace(known, blur=found.blur)
    return (lambda _: call) if len(stack) == 1 else prepare, found


def _has_other_settings(job: Job, solver: EBSRSolver, args: argparse.Namespace, settings: str) -> bool:
    """Whether a job's output was made otherwise. If its stamp does not say, the picture is all that tells."""
    if (stamp := stamp_on(job.output)) is None or stamp.settings:
        return stamp is not None and stamp.settings != settings
    try:
        given = Stack(job.source, args.max_pixels, hdu=args.hdu, bands=args.bands).first
        made = Stack(job.output, sys.maxsize, bands="last" if len(given.pixels) > 1 else "first").first
    except ValueError:
        return False
    size, dtype = output_size(solver, given.pixels.shape), retyped(given, args.dtype).pixels.dtype
    return (made.pixels.shape[1:], made.pixels.dtype) != (size, dtype) or bool(args.strip_exif and made.metadata.exif)


def _do(job: Job, solver: EBSRSolver, device: torch.device, args: argparse.Namespace, settings: str) -> str:
    paths = job.pending(args.uncertainty, _findings(args), args.overwrite, settings)
    if not paths:
        return "skipped"
    stack = Stack(job.source, args.max_pixels, hdu=args.hdu, bands=args.bands)
    size = output_size(solver, stack.first.pixels.shape)
    check_format(retyped(stack.first, args.dtype), job.output, len(stack), size)
    prepare, found = _examine(stack, solver, device, args)
    makers: dict[Path, Callable[..., Picture]] = {
        job.output: partial(solved_picture, fill_missing=args.fill_missing, dtype=args.dtype),
        job.uncertainty: solved_uncertainty,
    }
    for path in paths:
        if make := makers.get(path):
            pages = _pages(stack, path.name, args)
            pictures = (with_chosen_exif(make(solver, page, prepare(page)), args) for page in pages)
            if not job.write(pictures, len(stack), path, args.overwrite, settings):
                return "overtaken"
        elif found and path == args.save_degradation:
            found.save(path, overwrite=args.overwrite)
        elif found:
            write_kernel(found.kernel.cpu().double().numpy(), path, args.overwrite)
    return "written"


def run(args: argparse.Namespace) -> int:
    solver = EBSRSolver(**solver_arguments(args))
    args.mosaic = args.mosaic or (solver.degradation and solver.degradation.mosaic)
    device = distributed.choose_device(args.device)
    jobs = plan_jobs(args.inputs, args.output, args.recursive, args.overwrite)
    for path in args.save_kernel or []:
        check_kernel_format(path)
    if _findings(args) and len(jobs) > 1:
        raise ValueError(f"only the degradation or the kernel of one input can be saved, and there are {len(jobs)}")
    read = files_named(vars(args), besides=("command", "inputs", "output", "save_kernel", "save_degradation"))
    check_jobs(jobs, args.uncertainty, _findings(args), args.overwrite, read)
    settings = settings_digest(args)
    for job in jobs:
        if job.resumable and not args.overwrite and _has_other_settings(job, solver, args, settings):
            raise FileExistsError(f"{job.output} was made with other settings: use another folder, or --overwrite")
    with distributed.process_group():
        outcomes, left = [], deque(jobs[distributed.my_slice()])
        for _ in tqdm(range(len(left)), unit="image", disable=args.quiet or not distributed.is_first()):
            job = left.popleft()
            try:
                if (outcome := _do(job, solver, device, args, settings)) == "overtaken":
                    left.reverse()  # The other job is at this end.
                outcomes.append("skipped" if outcome == "overtaken" else outcome)
            except (*USER_ERRORS, RuntimeError) as error:  # Torch reports a lack of memory as a RuntimeError.
                report(f"error: {explained(error, job.source)}")
                outcomes.append("failed")
        counts = Counter(distributed.gather(outcomes))
        if distributed.is_first():
            skipped = f", {counts['skipped']} skipped as already there (see --overwrite)" * bool(counts["skipped"])
            failed = f", {counts['failed']} failed" * bool(counts["failed"])
            print(f"{counts['written']} written to {args.output}{skipped}{failed}")
    return int(counts["failed"] > 0)
