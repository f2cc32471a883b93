"""Runs the notebooks that are named, or all, and stores them with their outputs."""

import base64
import io
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

# High enough that the compression does not show beside the differences between methods.
JPEG_QUALITY = 92


def smaller(png: str) -> dict[str, str]:
    """A picture in base64 as a PNG or as a JPEG, whichever is shorter."""
    jpeg = io.BytesIO()
    Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB").save(jpeg, "JPEG", quality=JPEG_QUALITY, optimize=True)
    text = base64.b64encode(jpeg.getvalue()).decode()
    return {"image/jpeg": text} if len(text) < len(png) else {"image/png": png}


def main() -> None:
    for path in list(map(Path, sys.argv[1:])) or sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb")):
        notebook = NotebookClient(nbformat.read(path, 4), record_timing=False).execute()
        notebook.metadata.language_info = {"name": "python"}
        for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
            if "image/png" in output.get("data", {}):
                output.data = smaller(output.data["image/png"])
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
