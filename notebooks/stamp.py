"""Write the URL in repository.txt into the install cell of every notebook in this folder."""

import re
import sys
from pathlib import Path

# Only characters that need no escaping in JSON, in IPython or inside a shell's double quotes.
URL = r"[a-z]+://[\w.~:/@%+-]+"


def stamp(folder: Path) -> None:
    url = (folder / "repository.txt").read_text(encoding="utf-8").strip()
    if not re.fullmatch(URL, url):
        sys.exit(f"repository.txt must hold one URL, such as https://host/name.git, not {url!r}.")
    for path in sorted(folder.glob("*.ipynb")):
        text, count = re.subn(rf"git\+{URL}", f"git+{url}", path.read_text(encoding="utf-8"))
        if count != 1:
            sys.exit(f"{path.name} must name the repository once, but does so {count} times.")
        path.write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    stamp(Path(__file__).parent)
