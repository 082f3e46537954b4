"""The same as `trustdro train`. It runs from a checkout, with the dependencies installed."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from trustdro.cli import main

    main(["train", *sys.argv[1:]], prog_name="trustdro")
