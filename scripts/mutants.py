"""Shows that the tests can fail: takes each unsafe shortcut in a copy of the source, in turn.

With --check it only makes sure that every edit still applies.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SIMULATOR = ("-p", "suprabft-sim", "--test", "campaign", "two_thousand_seeds")
MODEL = ("-p", "suprabft-consensus", "--test", "model")
SCRIPTED = ("-p", "suprabft-consensus", "--test", "replica")
SAFETY = "moonshot/safety.rs"
PROPOSE = "replica/propose.rs"
ROUNDS = "replica/rounds.rs"
SUPPLY = "replica/supply.rs"
RESTART = "let (t, start) = (timing.round_timeout, now.elapsed);"

# A file under consensus/src, the text to find, and what to put in its place.
Edit = tuple[str, str, str]


@dataclass
class Mutant:
    name: str
    judge: tuple[str, ...]
    edits: list[Edit]


def forgetting(fields: str) -> Edit:
    return (
        "replica/mod.rs",
        RESTART,
        f"{RESTART} let voting = VotingState {{ {fields}, ..voting }};",
    )


MUTANTS = [
    Mutant(
        "count prepares of different kinds towards one QC",
        SIMULATOR,
        [
            (
                "../../chain/src/statement.rs",
                '"sign/prepare", &(context, (kind, block))',
                '"sign/prepare", &(context, block)',
            ),
            (
                "moonshot/tally.rs",
                "let new = Exhibit::from(prepare);",
                "let (kind, new) = (Kind::Normal, Exhibit::from(prepare));",
            ),
            ("moonshot/tally.rs", "e.kind == kind && ", ""),
        ],
    ),
    Mutant(
        "weaken R6.2 to timeout_round < r",
        MODEL,
        [(SAFETY, "self.timeout_round < round.minus(1) // R6.2", "self.timeout_round < round")],
    ),
    Mutant(
        "drop the optimistic clause of R7.3",
        MODEL,
        [(SAFETY, "&& optimistic.is_none_or(|early| early == header)", "")],
    ),
    Mutant(
        "allow a normal and a fallback prepare in one round",
        MODEL,
        [
            (SAFETY, "main.is_none() // R7.3", "main.is_none_or(|m| m.0 != Kind::Normal)"),
            (SAFETY, "main.is_none() // R8.4", "main.is_none_or(|m| m.0 != Kind::Fallback)"),
        ],
    ),
    Mutant("forget prepares on restart", SIMULATOR, [forgetting("prepared: Default::default()")]),
    Mutant(
        "drop R7.2 and R8.3",
        MODEL,
        [
            (SAFETY, "&& self.timeout_round < round // R7.2", ""),
            (SAFETY, "&& self.timeout_round < round // R8.3", ""),
        ],
    ),
    Mutant(
        "drop the lock-round comparison of R8.2",
        MODEL,
        [
            (SAFETY, "&& tc.qc.round() >= tc.highest_lock_round()", ""),
            ("../../chain/src/verifier.rs", "tc.qc.round() >= tc.highest_lock_round()", "true"),
        ],
    ),
    Mutant(
        "commit on a child of any round",
        MODEL,
        [("../../chain/src/block.rs", "&& self.round == parent.round.next()", "")],
    ),
    Mutant("forget the lock on restart", SIMULATOR, [forgetting("lock: epoch.root_qc()")]),
    Mutant(
        "send before sync",
        SIMULATOR,
        [
            ("effects.rs", "    held: Vec<Message>,", "    pub held: Vec<Message>,"),
            (
                "replica/mod.rs",
                "std::mem::take(&mut self.effects)",
                "self.effects.write.held.clone().into_iter().for_each(|m| self.send(To::All, m));"
                "std::mem::take(&mut self.effects)",
            ),
        ],
    ),
    Mutant(
        "never repeat a timeout",
        SIMULATOR,
        [
            (
                "replica/gossip.rs",
                "self.effects.sends.extend(votes);",
                "self.effects.sends.extend(votes.filter(|v| !matches!(v.1, Message::Timeout(_))));",
            )
        ],
    ),
    Mutant(
        "keep no proof of a commit far above the tip",
        SCRIPTED,
        [("supply/tree.rs", " || self.proofs.is_empty()", "")],
    ),
    Mutant(
        "fetch single blocks although segments are to be had",
        SCRIPTED,
        [(SUPPLY, ".filter(|_| !by_segments)", "")],
    ),
    Mutant(
        "rely on segments although nobody has them",
        SCRIPTED,
        [(SUPPLY, " && self.is_surely_overtaken()", "")],
    ),
    Mutant(
        "rely on segments on one peer's word",
        SCRIPTED,
        [(SUPPLY, ">= committee.weak_quorum()", "> Weight(0)")],
    ),
    Mutant(
        "fetch a proposal's batches a window at a time",
        SCRIPTED,
        [(SUPPLY, ".chain(to_prepare)", ".chain(to_prepare.take(FETCH_WINDOW))")],
    ),
    Mutant(
        "take a proposal from whoever relays it",
        SCRIPTED,
        [
            (
                "replica/mod.rs",
                "from != self.epoch().committee.leader_key(p.block.header.round)",
                "false",
            )
        ],
    ),
    Mutant(
        "prepare on a QC above the lock",
        SCRIPTED,
        [(SAFETY, "qc.round() <= self.lock.round() && ", "")],
    ),
    Mutant(
        "never hold a repeat back",
        SCRIPTED,
        [(PROPOSE, "timed_out || leads_again", "true")],
    ),
    Mutant(
        "hold a repeat back after timing out the round before",
        SCRIPTED,
        [(PROPOSE, "timed_out || leads_again", "leads_again")],
    ),
    Mutant(
        "hold a repeat back when leading the next round too",
        SCRIPTED,
        [(PROPOSE, "timed_out || leads_again", "timed_out")],
    ),
    Mutant(
        "move a repeat's deadline into the past on timing out its round",
        SCRIPTED,
        [(PROPOSE, "timeout_round == self.term.round", "timeout_round >= self.term.round")],
    ),
    Mutant(
        "skip absent leaders at any depth",
        SCRIPTED,
        [(ROUNDS, " && self.may_skip())", ")")],
    ),
    Mutant(
        "skip blocks from the future at any depth",
        SCRIPTED,
        [(ROUNDS, "else if self.may_skip()", "else if true")],
    ),
]


def mutate(edits: list[Edit]) -> dict[str, str]:
    """Returns the new text of each file that the edits touch."""
    texts: dict[str, str] = {}
    for file, old, new in edits:
        text = texts.get(file) or (ROOT / "consensus/src" / file).read_text()
        if text.count(old) != 1:
            sys.exit(f"{file} no longer has exactly one {old!r}; update {__file__}")
        texts[file] = text.replace(old, new)
    return texts


def objection(copy: Path, judge: tuple[str, ...]) -> str | None:
    """Returns the violation that the judge finds, if any. A failed build is not one."""
    command = ["cargo", "test", "--release", *judge]
    env = {**os.environ, "CARGO_TARGET_DIR": str(ROOT / "target/mutants"), "RUST_BACKTRACE": "0"}
    env |= {"CARGO_PROFILE_RELEASE_OPT_LEVEL": "1"}
    ran = subprocess.run(command, cwd=copy, env=env, capture_output=True, text=True, check=False)
    if ran.returncode == 0:
        return None
    if found := re.search(r'seed: (\d+),\s*violation: "(.*)"', ran.stdout):
        return f"simulator, seed {found[1]}: {found[2][:100]}"
    if found := re.search(r'Unexpected "safety" counterexample Path\[(\d+)\]', ran.stdout):
        return f"model checker: a counterexample of {found[1]} steps"
    if judge == SCRIPTED and (found := re.search(r"^test (\S+) \.+ FAILED$", ran.stdout, re.M)):
        return f"scripted replica: {found[1]}"
    sys.exit(f"{' '.join(command)} failed for another reason:\n{ran.stdout}{ran.stderr}")


def main() -> None:
    mutated = [(mutant, mutate(mutant.edits)) for mutant in MUTANTS]
    if sys.argv[1:] == ["--check"]:
        print(f"all {len(mutated)} mutants apply")
        return
    survivors = 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "source"
        shutil.copytree(
            ROOT,
            copy,
            ignore=shutil.ignore_patterns("target", "dist", ".*"),
            copy_function=shutil.copy,
        )
        for judge in (SIMULATOR, MODEL, SCRIPTED):
            if found := objection(copy, judge):
                sys.exit(f"the unchanged source fails: {found}")
        for mutant, texts in mutated:
            for file, text in texts.items():
                (copy / "consensus/src" / file).write_text(text)
            found = objection(copy, mutant.judge)
            survivors += found is None
            print(f"{mutant.name}\n    {found or 'NOT CAUGHT'}", flush=True)
            for file in texts:
                shutil.copy(ROOT / "consensus/src" / file, copy / "consensus/src" / file)
    sys.exit(f"{survivors} mutants were not caught" if survivors else 0)


if __name__ == "__main__":
    main()
