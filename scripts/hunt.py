"""Hunts for confident wrong answers: puts random models to glrsim, and checks each against an oracle.

A model is answered (right, with or without a warning), incomplete (a warning, and an empty figure), refused,
wrong (with or without a warning), crashed or hung. Model k depends only on k and the seed. The folder gets
each verdict as it is reached, so that a hunt resumes, and the config and data of each model not answered.
The exit code is 1 if any model is wrong, crashed or hung.
"""

import argparse
import json
import sys
from pathlib import Path

from hunting import report
from hunting.generator import FAMILIES, family_of
from hunting.workers import Hunt, Record, records


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000, help="how many")
    parser.add_argument("--first", type=int, default=0, metavar="K", help="the first model's number")
    parser.add_argument("--only", type=int, nargs="+", metavar="K", help="try these again; keep their files")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES, help="skip the others")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=25, help="of CPU, after which a model has hung")
    parser.add_argument("--out", type=Path, help="the folder; by default results/hunt-SEED")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--force", action="store_true", help="try again the models that the folder holds")
    mode.add_argument("--faults", action="store_true", help="try again those of them that were faults")
    mode.add_argument("--summary", action="store_true", help="try none, and report on those that it holds")
    arguments = parser.parse_args()
    if min(arguments.models, arguments.jobs, arguments.seconds) <= 0:
        parser.error("--models, --jobs and --seconds must be positive")
    if min(arguments.first, arguments.seed, *(arguments.only or ())) < 0:
        parser.error("--first, --only and --seed must not be negative")
    return arguments


def _held(log: Path) -> dict[int, Record]:
    """The latest record of each model. A line that an interruption cut short is passed over."""
    lines = log.read_text(encoding="utf-8").splitlines() if log.exists() else []
    return {(record := json.loads(line))["model"]: record for line in lines if line.endswith("}")}


def main() -> int:
    arguments = _arguments()
    hunt = Hunt(arguments.seed, arguments.out or Path(f"results/hunt-{arguments.seed}"), arguments.seconds)
    hunt.folder.mkdir(parents=True, exist_ok=True)
    log = hunt.folder / f"seed-{hunt.seed}.jsonl"
    wanted = sorted(set(arguments.only or range(arguments.first, arguments.first + arguments.models)))
    wanted = [index for index in wanted if family_of(hunt.seed, index) in arguments.families]
    held = _held(log)
    if arguments.summary:
        pending = []
    elif arguments.faults:
        pending = [index for index in wanted if index in held and report.is_fault(held[index])]
    else:
        pending = [index for index in wanted if arguments.only or arguments.force or index not in held]
    for path in (path for index in pending for path in hunt.files(index)):
        path.unlink()
    try:
        for record in records(hunt, pending, arguments.jobs):
            held[record["model"]] = record
            with log.open("a", encoding="utf-8") as file:
                file.write(f"\n{json.dumps(record)}")
            if record["outcome"] != "answered":
                print(f"model {record['model']} ({record['kind']}): {record['outcome']}", file=sys.stderr)
            elif not (arguments.only or record["leaks"]):
                for path in hunt.files(record["model"]):
                    path.unlink()
    except KeyboardInterrupt:
        print(
            "Interrupted. The same command goes on from here, without --force; --summary reports.",
            file=sys.stderr,
        )
        return 130
    found = [held[index] for index in wanted if index in held]
    if not found:
        print(f"{log} holds none of these models.", file=sys.stderr)
        return 2
    for record in found:
        if arguments.only or report.is_fault(record):
            print(*report.details(hunt, record), sep="\n")
    for part in (report.causes, report.calibration, report.shares):
        print(*part(found), "", sep="\n")
    return int(any(map(report.is_fault, found)))


if __name__ == "__main__":
    sys.exit(main())
