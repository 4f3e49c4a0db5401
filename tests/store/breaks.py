"""Shows that the model has teeth: `python -m tests.store.breaks [WORDS...]`.

Each break is made in a copy of the source, and the state machine must then fail.
"""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parents[2]
SEARCHES = (10, 40, 150)
"""The histories of each kind of dataset that are tried, one search after another."""
BREAKS = {
    "rule 1: an answer cuts another profile's claims": (
        "store/claims.py",
        "pc.and_(within(claims, scope, window),",
        'pc.and_(overlap(claims["start"], claims["until"], window),',
    ),
    "rule 1: an answer cuts a claim outside its period": (
        "store/claims.py",
        "*rest * (scope != unknown)",
        "*rest * 0",
    ),
    "rule 1: an empty answer passes its ids by": (
        "store/write/merge.py",
        "        if not self.windows:\n",
        "        if True:\n",
    ),
    "rule 2: nothing is followed up": (
        "store/write/doubts.py",
        "self.follow_ups[scope_id, subject].add(again)",
        "pass",
    ),
    "rule 3: an empty answer is not confirmed": (
        "store/write/review.py",
        "self.questions[asked].append((alone.during(span), answer.rank))",
        "pass",
    ),
    "rule 3: an emptied id is not asked for on a later day": (
        "store/write/review.py",
        "self.emptied.append(alone)",
        "pass",
    ),
    "rule 3: no withdrawal is too large": ("engine/settling.py", "_ROWS = 20", "_ROWS = 10**9"),
    "rule 4: an older file's value stands": (
        "store/write/merge.py",
        "newer = offers.filter(pc.and_(is_newer, pc.invert(is_among(theirs, copy.our_gone))))",
        "newer = offers",
    ),
    "rule 4: an older file brings back a withdrawn row": (
        "store/write/repair.py",
        "our_gone=gone,",
        "our_gone=(),",
    ),
    "rule 4: an older journal brings back a withdrawn row": (
        "store/write/repair.py",
        "their_gone=footer.gone,",
        "their_gone=(),",
    ),
    "rule 5: a lost row is forgotten": (
        "store/write/draft.py",
        "return merged.rows, merged.claims",
        'return merged.rows, where(merged.claims, merged.claims["position"].is_valid())',
    ),
    "rule 5: a loss shrinks the lake": (
        "lake/mirror.py",
        "raise _Refusal(str(loss))",
        "pass",
    ),
    "rule 5: the lake's rows are not taken in": (
        "lake/mirror.py",
        "take_in(output, partition, copy, self._run, self._repairs)",
        "pass",
    ),
    "rule 6: a refresh is not owed": (
        "engine/refresh.py",
        "current.coverage.add_pending(mine)",
        "pass",
    ),
    "rule 7: replies that rows rest on are dropped": (
        "store/write/draft.py",
        "output.journal.keep(self._pages, self._events.transactions)",
        "pass",
    ),
    "rule 7: a rebuild takes any version of a row": (
        "store/write/merge.py",
        ").filter(named)",
        ")",
    ),
    "rule 8: the older of a run's answers stands": (
        "store/claims.py",
        'pc.less(claims["rank"], newer)',
        'pc.not_equal(claims["rank"], newer)',
    ),
    "rule 9: one blocked partition blocks all": (
        "store/write/partition_writer.py",
        "        if partition in self.blocked:\n            return None",
        "        if self.blocked:\n            return None",
    ),
    "as_of: history is not kept": (
        "store/write/draft.py",
        "self._events.store(output.records, self._now)",
        "pass",
    ),
}


def outcome_of(name, file, old, new, searches=SEARCHES):
    """None where every search passes."""
    with TemporaryDirectory() as folder:
        for part in ("harvester", "tests"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "harvester", file)
        source = path.read_text("utf-8")
        assert source.count(old) == 1, f"{name}: {file} has changed, so word this break again"
        path.write_text(source.replace(old, new), "utf-8")
        for seed, histories in enumerate(searches):
            done = subprocess.run(
                [sys.executable, "-m", "pytest", "-x", "--tb=line", "tests/store/test_model.py"],
                cwd=folder,
                env=os.environ | {"HISTORIES": str(histories), "SEED": str(seed)},
                capture_output=True,
                text=True,
            )
            if done.returncode:
                # A break that only crashes the product has tested nothing.
                judged = re.search(r"test_model\.py:\d+: (AssertionError|assert).*", done.stdout)
                assert judged, f"{name}: {done.stdout[-3000:]}"
                return f"caught in a search of {histories}: {judged[0][:120]}"
    return None


def main():
    names = [name for name in BREAKS if " ".join(sys.argv[1:]) in name]
    missed = not names
    unbroken = outcome_of("no break", "store/write/merge.py", "HELD = 0", "HELD = 0", SEARCHES[:2])
    assert not unbroken, f"the model fails with no break: {unbroken}"
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        outcomes = pool.map(lambda name: outcome_of(name, *BREAKS[name]), names)
        for name, outcome in zip(names, outcomes, strict=True):
            print(f"{name}: {outcome or 'MISSED'}", flush=True)
            missed |= not outcome
    sys.exit(missed)


if __name__ == "__main__":
    main()
