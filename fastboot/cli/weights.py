r"""Write final replicate weights for other software.

example:
  fastboot weights survey.csv --strata stratum --psu psu --weights w --rake totals.json \
      --method rao-wu-bootstrap --n-replicates 500 --seed 1 --out weights.parquet
  fastboot estimate weights.parquet --mean income
"""

import argparse
from pathlib import Path

import fastboot as fb
from fastboot.cli import design_flags
from fastboot.cli.command import Flags, add_run_flags, say
from fastboot.cli.design_flags import DesignRequest, named_method, with_options
from fastboot.driver.export import export_request
from fastboot.driver.weights_file import description_path
from fastboot.files.atomic import refuse_clashes


def declare(parser: argparse.ArgumentParser) -> None:
    parser.usage = "fastboot weights FILE [design] [method] --out FILE"
    design_flags.declare(parser)
    output = parser.add_argument_group("output")
    add = output.add_argument
    kinds = "a .csv or .parquet file; its scale and the like go to FILE.json"
    add("--out", type=Path, required=True, metavar="FILE", help=kinds)
    add("--keep", action="append", metavar="COL", help="data columns; default all but the design's")
    add_run_flags(output, has_format=False)


def run(options: argparse.Namespace) -> None:
    flags = Flags(options)
    request = DesignRequest(flags)
    path, keep, threads = map(flags.get, ("out", "keep", "threads"))
    method = named_method(flags, flags.get("method")) if "method" in flags else None
    overwrite = flags.get("overwrite", False)
    refuse_clashes([path, description_path(path)], lambda path: True, request.inputs)
    design = request.build(keep)
    method = method or with_options(flags, export_request(design, None).method)
    flags.refuse_unread()
    fb.write_weights(
        design, method, path, keep=keep, overwrite=overwrite, rng=request.seed, threads=threads
    )
    say(f"wrote {path} and {description_path(path)} with {method!r}")
