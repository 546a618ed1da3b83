"""Runs every benchmark, or those named, each in a process of its own, and prints one Markdown table."""

import pkgutil
import subprocess
import sys
from pathlib import Path

_DEVICES = "import jax; print(f'JAX {jax.__version__} on', jax.device_count(), jax.devices()[0].device_kind)"


def main():
    known = [m.name for m in pkgutil.iter_modules([str(Path(__file__).parent)]) if not m.name.startswith("_")]
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"There is no benchmark {', '.join(sorted(unknown))}. Choose from: {', '.join(known)}.")
    subprocess.run(
        [sys.executable, "-c", _DEVICES], check=True
    )  # in a child, so that this holds no GPU memory
    print("\n| Figure | Measured | Target | | Detail |\n|---|---|---|---|---|")
    failed = []
    for name in sys.argv[1:] or known:
        print(f"| `python -m bench.{name}` | | | | |", flush=True)
        if subprocess.run([sys.executable, "-m", f"bench.{name}"]).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"These did not finish: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
