"""Record the names, sizes and SHA-256 of the 2011 data set's files, not their content.

    python tools/index_original.py FOLDER

Downloads are checked against the index that this writes.
"""

import argparse
import hashlib
import json
from pathlib import Path

INDEX = Path(__file__).resolve().parents[1] / "igmtrans/data/original_index.json"


def main() -> None:
    """Write the index."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="an unaltered copy of the data set")
    folder = parser.parse_args().folder
    index = {
        path.relative_to(folder).as_posix(): {
            "size": path.stat().st_size,
            "sha256": hashlib.sha256(path.read_bytes()).hexdigest(),
        }
        for part in ("filters", "starburstSpectra", "uploadedSpectra")
        for path in sorted((folder / part).glob("*.dat"))
    }
    INDEX.write_text(json.dumps(index, indent=1) + "\n")


if __name__ == "__main__":
    main()
