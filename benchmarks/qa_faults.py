"""Put gross faults into real phantom scans: ``python -m benchmarks.qa_faults DATA [SEED [DRAWS]]``.

Each is judged alone, after a sound week in the history, and beside one among the inputs. A fault
is caught if the scan is not measured, or if a check is worse than in the sound scan. "Not judged"
is no catch. The first draw of each also goes through the terminal, the JSON, the HTML and the PDF.
"""

from __future__ import annotations

import json
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.phantom import faults
from tests.phantom.simulation import run

SOUND_DAY, NEXT_DAY = "20250106", "20250113"


def concerns(folder: Path, *options: object) -> set[tuple[str, str]]:
    done = run(folder, *options, "--json", "--threads", 1)
    if done.exit_code == 1 or json.loads(done.stdout)["tally"]["not_measured"]:
        return {("scan", "not measured")}
    checks = (check for scan in json.loads(done.stdout)["scans"] for check in scan["checks"])
    return {(check["measure"], check["verdict"]) for check in checks if check["verdict"] != "pass"}


def sweep(source: Path, scratch: Path, seeds: range, totals: Counter[str]) -> None:
    history = scratch / "sound.sqlite"
    usual = concerns(faults.export(source, scratch / "sound", SOUND_DAY), "--history", history)
    print(f"{source.name}, unspoilt: {sorted(usual) or 'no concern'}")
    for fault in (*faults.PIXEL_FAULTS, faults.cut_file):
        for seed in seeds:
            folder = faults.export(
                source, scratch / f"{fault.__name__}{seed}", NEXT_DAY, fault, seed
            )
            copy = ("--history", shutil.copy(history, folder.with_suffix(".sqlite")))
            settings = {"alone": (), "after a sound week": copy, "beside one": (scratch / "sound",)}
            for setting, options in settings.items():
                found = {verdict for _, verdict in concerns(folder, *options) - usual}
                outcome = next(
                    (w for w in ("not measured", "fail", "warn") if w in found), "MISSED"
                )
                totals[f"{fault.__name__}, {setting}: {outcome}"] += 1
                if outcome in ("warn", "MISSED"):
                    print(f"  {outcome}: {fault.__name__}, seed {seed}, {setting}")
            if seed == seeds[0]:
                words = faults.shown_words(folder, *copy)
                sound = {"pass", "not judged"} & set(words.values())
                totals[f"all four outputs: {'A PASS' if sound else 'no pass'}"] += 1


if __name__ == "__main__":
    first, draws = int((sys.argv[2:] or [0])[0]), int((sys.argv[3:] or [1])[0])
    counts = Counter[str]()
    for number, name in enumerate(faults.REAL_PHANTOMS):
        with tempfile.TemporaryDirectory() as temporary:
            start = first + number * draws
            sweep(Path(sys.argv[1]) / name, Path(temporary), range(start, start + draws), counts)
    for label, count in sorted(counts.items()):
        print(f"{label}: {count}")
