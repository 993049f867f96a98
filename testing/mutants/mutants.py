#!/usr/bin/env python3
"""Shows that the tests can fail: takes each unsafe shortcut in a copy of the source, in turn.

With --check it only makes sure that every edit still applies. Any other arguments are words, and
only the mutants that have one of them in their names are tried.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import mutants_of_hpaxos
import mutants_of_moonshot
import mutants_of_pactus
import mutants_of_results
import mutants_of_shared_memory
from mutant import PACTUS_RECOVERY, SCRIPTED, Edit

ROOT = Path(__file__).resolve().parents[2]
MUTANTS = [
    *mutants_of_moonshot.MUTANTS,
    *mutants_of_pactus.MUTANTS,
    *mutants_of_results.MUTANTS,
    *mutants_of_hpaxos.MUTANTS,
    *mutants_of_shared_memory.MUTANTS,
]


def mutate(edits: list[Edit]) -> dict[str, str]:
    """Returns the new text of each file that the edits touch."""
    texts: dict[str, str] = {}
    for file, old, new in edits:
        text = texts.get(file) or (ROOT / file).read_text()
        if text.count(old) != 1:
            sys.exit(f"{file} no longer has exactly one {old!r}; update {__file__}")
        texts[file] = text.replace(old, new)
    return texts


def objection(copy: Path, judge: tuple[str, ...]) -> str | None:
    """Returns the violation that the judge finds, if any. A failed build is not one."""
    command = ["cargo", "test", "--release", *judge]
    env = {**os.environ, "CARGO_TARGET_DIR": str(ROOT / "target/mutants"), "RUST_BACKTRACE": "0"}
    # Each shortcut shows within three rounds, and some make further ones far too large.
    env |= {"CARGO_PROFILE_RELEASE_OPT_LEVEL": "1", "MODEL_ROUNDS": "3"}
    ran = subprocess.run(command, cwd=copy, env=env, capture_output=True, text=True, check=False)
    if ran.returncode == 0:
        return None
    if found := re.search(r'seed: (\d+),\s*violation: "(.*)"', ran.stdout):
        return f"simulator, seed {found[1]}: {found[2][:100]}"
    if found := re.search(r'Unexpected "(safety|progress)" counterexample Path\[(\d+)', ran.stdout):
        return f"model checker: a counterexample to {found[1]}, of {found[2]} steps"
    if found := re.search(r"violation: ([^;\n]*)", ran.stdout):
        return found[1][:100]
    if found := re.search(r"^(\S+\.txt): (.*)", ran.stdout, re.M):
        return f"transcript {Path(found[1]).name}: {found[2][-100:]}"
    is_scripted = judge in (SCRIPTED, PACTUS_RECOVERY)
    if is_scripted and (found := re.search(r"^test (\S+) \.+ FAILED$", ran.stdout, re.M)):
        return f"scripted test: {found[1]}"
    sys.exit(f"{' '.join(command)} failed for another reason:\n{ran.stdout}{ran.stderr}")


def main() -> None:
    mutated = [(mutant, mutate(mutant.edits)) for mutant in MUTANTS]
    if sys.argv[1:] == ["--check"]:
        print(f"all {len(mutated)} mutants apply")
        return
    if words := sys.argv[1:]:
        mutated = [each for each in mutated if any(word in each[0].name for word in words)]
        if not mutated:
            sys.exit("no mutant has such a name")
    survivors = 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "source"
        shutil.copytree(
            ROOT,
            copy,
            ignore=shutil.ignore_patterns("target", "dist", ".*"),
            copy_function=shutil.copy,
        )
        for judge in {mutant.judge for mutant, _ in mutated}:
            if found := objection(copy, judge):
                sys.exit(f"the unchanged source fails: {found}")
        for mutant, texts in mutated:
            for file, text in texts.items():
                (copy / file).write_text(text)
            found = objection(copy, mutant.judge)
            survivors += found is None
            print(f"{mutant.name}\n    {found or 'NOT CAUGHT'}", flush=True)
            for file in texts:
                shutil.copy(ROOT / file, copy / file)
    sys.exit(f"{survivors} mutants were not caught" if survivors else 0)


if __name__ == "__main__":
    main()
