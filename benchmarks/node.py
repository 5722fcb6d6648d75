"""The node under strain: ``python -m benchmarks.node soak|rate|status``. All stays on loopback."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from pydicom import uid
from pydicom.dataset import Dataset
from pynetdicom import AE, evt

from benchmarks.dicom_peers import LOOPBACK, Archive, Node, free_port, series, store, until
from mri_lra.node.journal import Entry, State
from mri_lra.node.spool import Spool

SENDERS = 4


def soak(folder: Path, studies: int, kills: int, outages: int, seed: int) -> bool:
    """Half of the studies come while the node is being killed, and half to one long life of it."""
    chance, archive = random.Random(seed), Archive().start()
    node = Node(folder, archive.table, top="keep_days = 0", quiet=2).start()
    sent = [_study(number, chance) for number in range(studies)]
    lives = [chance.uniform(0, 12) for _ in range(kills)]
    print(f"{studies} studies, {sum(map(len, sent))} series, {kills} kills, {outages} outages")

    def send(batch: Sequence[list[list[Dataset]]], seconds: float) -> None:
        with ThreadPoolExecutor(SENDERS) as pool:
            pause = SENDERS * seconds / len(batch)
            list(pool.map(lambda study: _send_until_taken(node.port, study, pause), batch))

    def interrupt_archive() -> None:
        for _ in range(outages):
            time.sleep(chance.uniform(0, 2) * sum(lives) / outages)
            archive.stop()
            time.sleep(chance.uniform(0.5, 5))
            archive.start()

    killed_in: Counter[str] = Counter()
    with ThreadPoolExecutor() as pool:
        others = [pool.submit(send, sent[::2], sum(lives)), pool.submit(interrupt_archive)]
        for life in lives:
            time.sleep(life)
            node.kill()
            killed_in.update({one["state"] for one in node.listed()} - {"sent", "skipped"})
            node.start()
        for other in others:
            other.result()
        node.settled(seconds=1200)
        print(f"States that a kill found: {dict(killed_in)}")
        calm, samples = pool.submit(send, sent[1::2], studies / 2), []
        while not calm.done():
            samples.append(_resources(node))
            time.sleep(0.5)
        calm.result()
    listed = node.settled(seconds=1200)
    until(lambda: not any(node.spool.glob("[iw]*/*")) or any(map(_has_stayed, listed)))
    print(f"At the end: {_resources(node)}")
    node.stop()
    archive.stop()
    return _is_flat(samples) & _is_all_accounted_for(sent, listed, archive)


def _has_stayed(entry: Any) -> bool:
    return entry["state"] in ("held", "failed")


def _study(number: int, chance: random.Random) -> list[list[Dataset]]:
    study = uid.generate_uid()
    return [
        series(f"s{number}-{part}", chance.randint(2, 5), study=study, SeriesNumber=10 * part + 1)
        for part in range(chance.randint(1, 2))
    ]


def _send_until_taken(port: int, study: Sequence[Sequence[Dataset]], pause: float) -> None:
    """As a scanner does: whatever was not acknowledged is sent again."""
    images = [image for one in study for image in one]
    while images := images[store(port, images).count(0) :]:
        time.sleep(0.2)
    time.sleep(random.uniform(0, 2 * pause))


def _resources(node: Node) -> dict[str, float]:
    main = psutil.Process(node.process.pid)
    workers, spool = 0, 0
    with suppress(OSError, psutil.Error):
        workers = sum(child.memory_info().rss for child in main.children())
        spool = sum(path.stat().st_size for path in node.spool.rglob("*") if path.is_file())
    megabytes = {"node MB": main.memory_info().rss, "workers MB": workers, "spool MB": spool}
    return {k: round(v / 1e6, 1) for k, v in megabytes.items()} | {"open files": main.num_fds()}


def _is_flat(samples: Sequence[dict[str, float]]) -> bool:
    quarter, flat = len(samples) // 4, True
    for name in samples[0]:
        second, last = (
            statistics.median(sample[name] for sample in samples[n * quarter : (n + 1) * quarter])
            for n in (1, 3)
        )
        print(f"{name}: {second:g} in the second quarter of the long life, {last:g} in the last")
        flat &= last <= 1.1 * second + 5
    return flat


def _is_all_accounted_for(
    sent: Sequence[Sequence[list[Dataset]]], listed: Sequence[Any], archive: Archive
) -> bool:
    fates: Counter[str] = Counter()
    for images in (images for study in sent for images in study):
        entries = [one for one in listed if one["description"] == images[0].SeriesDescription]
        lengths = [len(result) for result in archive.series_of(images)]
        if lengths == [len(images)] and [one["state"] for one in entries] == ["sent"]:
            fates["once and whole"] += 1
        elif not lengths and entries and all(_has_stayed(one) and one["reason"] for one in entries):
            fates[f"listed: {entries[0]['reason']}"] += 1
        else:
            fates["WRONG"] += 1
            print(
                f"{images[0].SeriesDescription}: {len(images)} sent, {lengths} arrived, {entries}"
            )
    print(f"Series: {dict(fates)}")
    return not fates["WRONG"]


def rate(folder: Path, count: int = 1000) -> bool:
    """Instances of 265 kB from dcmtk's storescu, while the node denoises a long series."""
    storescu = shutil.which("storescu", path=os.defpath)
    template = series(slices=1, size=364)[0]
    (folder / "in").mkdir()

    def timed(port: int) -> float:
        template.StudyInstanceUID = uid.generate_uid()
        for number in range(count):
            template.SOPInstanceUID = uid.generate_uid()
            template.save_as(folder / "in" / f"{number}.dcm", enforce_file_format=True)
        command = [str(storescu), LOOPBACK, str(port), "+sd", str(folder / "in")]
        start = time.perf_counter()
        subprocess.run(command, check=True, env={**os.environ, "TCP_NODELAY": "1"})
        return count / (time.perf_counter() - start)

    rules = '[[rule]]\ndescription = "t1"\naction = "skip"'
    node = Node(folder / "node", rest=rules).start()
    for number in range(12):
        store(node.port, series(f"long {number}", slices=100, size=256))
    port = free_port()
    bare = multiprocessing.get_context("spawn").Process(target=_bare, args=(port, folder))
    bare.start()
    until(lambda: node.listed()[0]["state"] == "sent")
    rates = [(timed(node.port), timed(port)) for _ in range(3)]
    busy = any(one["state"] == "working" for one in node.listed())
    node.stop()
    bare.kill()
    ours, theirs = map(statistics.median, zip(*rates, strict=True))
    print(f"node {ours:.0f} a second, bare pynetdicom {theirs:.0f}: {ours / theirs:.0%}")
    print(f"The node was {'still' if busy else 'NO LONGER'} denoising at the end.")
    return busy and (ours >= 120 or ours >= 0.6 * theirs)


def _bare(port: int, folder: Path) -> None:
    def flush(event: Any) -> int:
        with (folder / event.request.AffectedSOPInstanceUID).open("wb") as stream:
            stream.write(event.encoded_dataset())
            stream.flush()
            os.fsync(stream.fileno())
        return 0

    entity = AE()
    entity.maximum_pdu_size = 0
    entity.add_supported_context(uid.MRImageStorage)
    entity.start_server((LOOPBACK, port), False, evt_handlers=[(evt.EVT_C_STORE, flush)])
    threading.Event().wait()


def status(folder: Path, count: int = 100_000) -> bool:
    """The whole command, with every tenth series unfinished."""
    spool, slowest = Spool(folder / "spool"), 0.0
    with spool.claimed() as journal:
        with journal.transaction():
            for number in range(count):
                state = State.SENT if number % 10 else State.HELD
                journal.add(Entry(source=f"{number:032}", study=f"{number // 8:032}", state=state))
        for flags in ([], ["--json"]):
            command = [sys.executable, "-m", "mri_lra", "node", "status", str(spool.path), *flags]
            start = time.perf_counter()
            printed = subprocess.run(command, capture_output=True, text=True).stdout
            slowest = max(slowest, seconds := time.perf_counter() - start)
            assert str(count - count // 10) in printed
            print(f"status {' '.join(flags)}: {seconds:.2f} s")
    return slowest < 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("soak", "rate", "status"))
    for name, default in {"studies": 300, "kills": 50, "outages": 10, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if given.what == "soak":
            held = soak(Path(folder), given.studies, given.kills, given.outages, given.seed)
        else:
            held = {"rate": rate, "status": status}[given.what](Path(folder))
    sys.exit(not held)


if __name__ == "__main__":
    main()
