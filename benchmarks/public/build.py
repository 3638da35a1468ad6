"""Builds the public models of one source, as FOLDER/sof/NAME.sof.json.gz. docs/benchmarks.md gives the sources."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import brazil
import jade
import jaxmsp as msp
import plants

SOURCES = {"brazil": brazil.MODELS, "jade": jade.MODELS, "plants": plants.MODELS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", choices=SOURCES)
    parser.add_argument("checkout", type=Path, help="a checkout of the source; for plants, the folder of its tables")
    parser.add_argument("folder", type=Path, help="the folder that JAXMSP_INSTANCES will name")
    parser.add_argument("--models", nargs="+", metavar="NAME", help="build only these")
    options = parser.parse_args()
    builders = SOURCES[options.source]
    names = options.models or list(builders)
    if unknown := [name for name in names if name not in builders]:
        parser.error(f"{options.source} has no model {', '.join(unknown)}; choose from {', '.join(builders)}")
    try:
        for name in names:
            model = builders[name](options.checkout)
            path = options.folder / "sof" / f"{name}.sof.json.gz"
            path.parent.mkdir(parents=True, exist_ok=True)
            msp.write(model, path)
            print(path, flush=True)
    except (msp.InputError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
