"""What a hunt found, as text."""

import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from hunting.judge import FAULTS, OUTCOMES
from hunting.workers import UNJUDGED, Hunt, Record

COMMONEST = 15
CAUSE_WORDS = 9  # messages that begin alike count as one cause


def shares(found: Sequence[Record]) -> Iterator[str]:
    groups = defaultdict(list)
    for record in found:
        groups[record["family"]].append(record)
    yield f"| family | models | {' | '.join(OUTCOMES)} | with a warning | CPU s a model | of that, glrsim's |"
    yield "|---" * (len(OUTCOMES) + 5) + "|"
    for label, group in (*sorted(groups.items()), ("all", found)):
        counts = Counter(record["outcome"] for record in group)
        cells = [
            f"{counts[each]} ({counts[each] / len(group):.1%})" if counts[each] else "0" for each in OUTCOMES
        ]
        cells.append(str(sum(record.get("warned", False) for record in group)))
        for key in ("seconds", "glrsim_seconds"):
            cells.append(f"{statistics.fmean(record.get(key, 0) for record in group):.2f}")
        yield f"| {label} | {len(group)} | {' | '.join(cells)} |"


def calibration(found: Sequence[Record]) -> Iterator[str]:
    """A bias too small to make one model wrong still shows over many."""
    for task in sorted({record["task"] for record in found}):
        group = [record for record in found if record["task"] == task and record["outcome"] == "answered"]
        if gaps := [far for record in group for far in record["gaps"]]:
            spread = math.sqrt(statistics.fmean(far**2 for far in gaps))
            line = f"{task}: {len(gaps)} answered figures are {spread:.2f} errors off (root mean square)"
            if ratios := [record["resolution"] for record in group if record["resolution"]]:
                line += f"; the oracle's error is {statistics.median(ratios):.2g} times glrsim's (median)"
            yield line


def causes(found: Sequence[Record]) -> Iterator[str]:
    """The commonest warnings and refusals. A warning beside right figures may be needless."""
    groups = defaultdict(list)
    for record in found:
        said = record["messages"] if not is_fault(record) else []
        texts = {(record["outcome"], text.split(": ", 1)[1].removeprefix("auto: ")) for text in said}
        texts |= {("leaked", text) for text in record.get("leaks", ())}
        for cause in {(outcome, _gist(text)) for outcome, text in texts}:
            groups[cause].append(record)
    for (outcome, text), group in sorted(groups.items(), key=lambda item: -len(item[1]))[:COMMONEST]:
        examples = ", ".join(str(record["model"]) for record in group[:4])
        label = "right, with a warning" if outcome == "answered" else outcome
        yield f"{len(group):4} {label}: {text}... (models {examples})"


def _gist(message: str) -> str:
    return " ".join(re.sub(r"(?<!\w)'[^']*'|-?\d[\d.,e+-]*", "_", message).split()[:CAUSE_WORDS])


def details(hunt: Hunt, record: Record) -> Iterator[str]:
    """The messages as comments, and the configs."""
    yield f"# Model {record['model']} ({record['kind']}): {record['outcome']}"
    yield from (f"# {line}" for message in record["messages"] for line in message.splitlines())
    for path in hunt.files(record["model"]):
        if path.suffix == ".yaml":
            yield f"--- # glrsim run {path}\n{path.read_text(encoding='utf-8')}"


def is_fault(record: Record) -> bool:
    return record["outcome"] in (*FAULTS, UNJUDGED)
