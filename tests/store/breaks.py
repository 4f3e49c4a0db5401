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
    "rule 1: an answer cuts another profile's sources": (
        "store/sources.py",
        "pc.if_else(within(sources, window.template, window.span), ranks, None)",
        'pc.if_else(overlap(sources["start"], sources["until"], window.span), ranks, None)',
    ),
    "rule 1: an answer cuts a source outside its period": (
        "store/sources.py",
        "[sources.filter(pc.invert(is_cut)), before, after]",
        "[sources.filter(pc.invert(is_cut))]",
    ),
    "rule 1: an empty answer passes its ids by": (
        "store/write/answers.py",
        "        if not self.windows:\n",
        "        if True:\n",
    ),
    "rule 2: nothing is followed up": (
        "store/write/deletions.py",
        "self.follow_ups[asked].add(question)",
        "pass",
    ),
    "rule 3: an empty answer is not confirmed": (
        "store/write/review.py",
        "self.questions[key].append((alone.during(span), answer.rank))",
        "pass",
    ),
    "rule 3: a withdrawal is not asked for on a later day": (
        "store/write/answers.py",
        "coverage.amend(key, recheck.span, withdrew_at=recheck.at)",
        "pass",
    ),
    "rule 3: no withdrawal is too large": ("engine/settling.py", "_ROWS = 20", "_ROWS = 10**9"),
    "rule 4: an older copy's value stands": (
        "store/write/importing.py",
        '[("_rank", "descending"), ("_has_ended", "ascending")]',
        '[("_rank", "ascending")]',
    ),
    "rule 4: an older copy brings back a withdrawn row": (
        "store/write/importing.py",
        "standing, cut = expire(dataset, sources, self._windows)",
        "standing, cut = expire(dataset, sources, ())",
    ),
    "rule 5: a lost row is forgotten": (
        "store/write/commit.py",
        "return merged.rows, merged.sources",
        'return merged.rows, merged.sources.filter(merged.sources["position"].is_valid())',
    ),
    "rule 5: a loss shrinks the lake": ("lake/exchange.py", "raise OutputError(str(loss))", "pass"),
    "rule 6: a refresh is not pending": (
        "engine/refresh.py",
        "output.coverage.add_pending(queries)",
        "pass",
    ),
    "rule 7: replies that rows rest on are dropped": (
        "store/write/commit.py",
        "output.journal.keep(self._pages, self._events.transactions)",
        "pass",
    ),
    "rule 7: a rebuild takes any version of a row": (
        "store/write/merge.py",
        ").filter(is_named)",
        ")",
    ),
    "rule 8: the older of a run's answers stands": (
        "store/sources.py",
        'pc.less(sources["rank"], ranks)',
        'pc.not_equal(sources["rank"], ranks)',
    ),
    "rule 9: one blocked partition blocks all": (
        "store/write/writer.py",
        "        if partition not in self.blocked:\n",
        "        if not self.blocked:\n",
    ),
    "rule 10: coverage does not reach the lake": (
        "lake/documents.py",
        "groups_to_json(summary.coverage)",
        "[]",
    ),
    "rule 10: history does not reach the lake": (
        "lake/documents.py",
        "history = copy.details.history",
        "history = []",
    ),
    "rule 10: pending work does not reach the lake": (
        "lake/shared.py",
        "                new.put(key, entry)",
        "                pass",
    ),
    "rule 11: the machine's clock dates an answer": (
        "store/clock.py",
        "        if date is None:\n",
        "        if True:\n",
    ),
    "rule 11: a time in the future counts as known": (
        "store/write/clock_marks.py",
        "entry._replace(at=0, commit=mark.id) if entry.at > horizon else entry",
        "entry._replace(at=horizon - TOLERANCE) if entry.at > horizon else entry",
    ),
    "rule 12: the past is given although the clock was wrong": (
        "store/commits.py",
        "if commit.changes_rows and span.start < span.end:",
        "if False:",
    ),
    "rule 12: a restored backup is not noticed": (
        "store/restores.py",
        "if missing := max(latest - ours, 0):",
        "if missing := 0:",
    ),
    "rule 12: history is not kept": (
        "store/write/commit.py",
        "[*self._update.history, *self._events.blocks(output.states)]",
        "[*self._update.history]",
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
