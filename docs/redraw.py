"""`make pictures`: redraws the manual's pictures from its own code, and runs the notebooks in place.

A picture that follows a block of Python is the figure that the block made.
"""

import base64
import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from nbclient import NotebookClient
from PIL import Image

ROOT = Path(__file__).resolve().parent.parent
STEP = re.compile(r"```python\n(.*?)```\s*(?:!\[[^]]*\]\(([^)]+)\))?", re.DOTALL)


def small(png: bytes) -> bytes:
    image = (
        Image.open(io.BytesIO(png)).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    )
    image.save(stream := io.BytesIO(), "png", optimize=True)
    return stream.getvalue()


def redraw(page: Path) -> None:
    names: dict[str, object] = {}
    steps = STEP.findall(page.read_text())
    for code, picture in steps if any(picture for _, picture in steps) else ():
        exec(compile(code, page.name, "exec"), names)
        if picture:
            (number,) = plt.get_fignums()
            plt.figure(number).savefig(stream := io.BytesIO(), format="png", dpi=100)
            (page.parent / picture).write_bytes(small(stream.getvalue()))
        plt.close("all")


def rerun(path: Path) -> None:
    notebook = NotebookClient(
        nbformat.read(path, 4), timeout=900, record_timing=False, store_widget_state=False
    ).execute()
    for cell in (cell for cell in notebook.cells if "outputs" in cell):
        # Progress bars go to standard error.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for data in (output.data for output in cell.outputs if "image/png" in output.get("data", {})):
            data["image/png"] = base64.b64encode(small(base64.b64decode(data["image/png"]))).decode()
    notebook.metadata.pop("language_info", None)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    everything = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("notebooks/*.ipynb"))]
    for source in [Path(name).resolve() for name in sys.argv[1:]] or everything:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            (rerun if source.suffix == ".ipynb" else redraw)(source)
