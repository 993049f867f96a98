"""The shortcuts that `docs/shared-memory.md` warns of. Each name begins with "shared-memory"."""

from mutant import SHARED_MEMORY_LOOM, SHARED_MEMORY_MODEL, Mutant

ATOMICS = "algorithms/shared-memory/src/atomics.rs"
PROCESS = "algorithms/shared-memory/src/process.rs"

IS_NEAR = "entry.round.0 + 1 >= own.round.0"

MUTANTS = [
    Mutant(
        "shared-memory: ignore the round before in R2",
        SHARED_MEMORY_MODEL,
        [(PROCESS, IS_NEAR, "entry.round >= own.round")],
    ),
    Mutant(
        "shared-memory: ignore unwritten registers",
        SHARED_MEMORY_MODEL,
        [(PROCESS, IS_NEAR, f"{IS_NEAR} && entry != Register::default()")],
    ),
    Mutant(
        "shared-memory: leave out R4",
        SHARED_MEMORY_MODEL,
        [(PROCESS, "if self.own.preference.is_some() {", "if false {")],
    ),
    Mutant(
        "shared-memory: let reads overtake writes",
        SHARED_MEMORY_LOOM,
        [
            (ATOMICS, "READ: Ordering = Ordering::SeqCst", "READ: Ordering = Ordering::Acquire"),
            (ATOMICS, "WRITE: Ordering = Ordering::SeqCst", "WRITE: Ordering = Ordering::Release"),
        ],
    ),
]
