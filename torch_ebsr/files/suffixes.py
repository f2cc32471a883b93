"""What the suffix of a file's name stands for."""


def _dotted(names: str) -> frozenset[str]:
    return frozenset(f".{name}" for name in names.split())


FITS_SUFFIXES = _dotted("fit fits fts")
#: TIFF under other names, and whatever else may hold floats, bands or a stack.
TIFF_LIKE_SUFFIXES = _dotted("btf gtif lsm pfm pgm stk tf8 tif tiff")
#: The formats that are read, apart from ``.npy``.
IMAGE_SUFFIXES = (
    _dotted("apng avif bmp dds dib gif heic heif hif ico j2k jfif jp2 jpe jpeg jpg mpo pbm pcx png pnm ppm psd qoi")
    | _dotted("fz sgi tga webp")
    | FITS_SUFFIXES
    | TIFF_LIKE_SUFFIXES
)
VIDEO_SUFFIXES = _dotted(
    "3gp asf avi dv flv h264 h265 hevc m2ts m4v mjpeg mkv mov mp4 mpeg mpg mts mxf nut ogv ts vob webm wmv y4m"
)
RAW_SUFFIXES = _dotted(
    "3fr arw cr2 cr3 crw dcr dng erf iiq kdc mef mos mrw nef nrw orf pef raf rw2 rwl sr2 srf srw x3f"
)
#: Formats that people bring, and that neither Pillow nor a reader of our own knows.
OTHER_FORMATS = {
    ".czi": "CZI",
    ".dcm": "DICOM",
    ".exr": "OpenEXR",
    ".hdr": "Radiance HDR",
    ".jxl": "JPEG XL",
    ".lif": "LIF",
    ".mrc": "MRC",
    ".nd2": "ND2",
    ".nii": "NIfTI",
    ".pam": "PAM",
    ".pdf": "PDF",
    ".svg": "SVG",
    ".xcf": "XCF",
}
