"""Show what a `spark-bcs dedup` run removed, and why: python examples/explain.py OUTPUT"""

from __future__ import annotations

import json
import sys
from pathlib import Path

from spark_bcs.cli.progress import printable


def quoted(text: str) -> str:
    words = " ".join(text.split())
    return f'"{words[:45]}…"' if len(words) > 45 else f'"{words}"'


def main(output: Path) -> None:
    report = json.loads((output / "report.json").read_text())
    closest = report["closest_removals"]
    print(f"\n{len(closest)} of {report['removed']:,} removals, the closest calls first:" if closest else "")
    for row in closest:
        print(printable(f"  {row['id']} repeats {row['duplicate_of']} (Jaccard {row['jaccard']:.3f})"))
        changes = [
            f"{quoted(kept)} became {quoted(removed)}" for kept, removed, differ in row.get("pieces", []) if differ
        ]
        for change in changes[:2]:
            print(printable(f"      {change}"))
    print(f"\nSide by side: {output / 'report.html'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
