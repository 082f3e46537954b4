"""The same as `trustdro train`. It uses the checkout's .venv if this Python lacks the dependencies."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    if find_spec("cvxpylayers") is None:
        python = ROOT / ".venv" / "bin" / "python"
        if not python.exists() or Path(sys.prefix) == ROOT / ".venv":
            sys.exit("trustdro's dependencies are not installed. `make train` installs them and runs this.")
        sys.exit(subprocess.call([python, __file__, *sys.argv[1:]]))
    sys.path.insert(0, str(ROOT))
    from trustdro.cli import main

    main(["train", *sys.argv[1:]], prog_name="trustdro")
