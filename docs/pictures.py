"""Run the tutorial, and save the open figure at each of its pictures."""

import doctest
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).parent


def main() -> None:
    names: dict[str, object] = {}
    parts = re.split(r"^!\[.*\]\((.*)\)$", (DOCS / "tutorial.md").read_text(), flags=re.M)
    for text, target in zip(parts[::2], parts[1::2], strict=False):
        exec("".join(e.source for e in doctest.DocTestParser().get_examples(text)), names)
        plt.savefig(buffer := io.BytesIO(), dpi=100)
        plt.close()
        # A palette makes the file a third of the size.
        Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
            DOCS / target
        )


if __name__ == "__main__":
    main()
