"""Environments for the peers, whose requirements differ from ours."""

import subprocess
import sys
from pathlib import Path


def peer_python(name: str, *requirements: str) -> Path:
    """Give the Python of a peer's environment, which is made on first use and again if the requirements change."""
    environment = Path(".venv", name)
    python = environment / "bin" / "python"
    installed = environment / "installed"
    listing = "\n".join(requirements)
    if not installed.exists() or installed.read_text() != listing:
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *requirements], check=True)
        installed.write_text(listing)
    return python
