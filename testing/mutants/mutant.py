"""What a mutant is, and the tests that may judge one."""

from dataclasses import dataclass

SIMULATOR = ("-p", "suprabft-sim", "--test", "campaign", "two_thousand_seeds")
MODEL = ("-p", "suprabft-consensus", "--test", "model")
SCRIPTED = ("-p", "suprabft-consensus", "--test", "scripted")
PACTUS_SIMULATOR = ("-p", "suprabft-sim", "--test", "campaign", "pactus_is_safe")
PACTUS_MODEL = ("-p", "suprabft-sim", "--test", "pactus", "of_four_validators", "--", "--ignored")
PACTUS_MODEL_OF_FIVE = ("-p", "suprabft-sim", "--test", "pactus", "one_of_five")
PACTUS_RECOVERY = ("-p", "suprabft-sim", "--test", "pactus", "recovery::")
PACTUS_STORIES = ("-p", "suprabft-sim", "--test", "transcripts", "of_pactus")
HPAXOS = ("-p", "suprabft-hpaxos", "--no-default-features", "--test", "rules", "--")
HPAXOS_SIMULATOR = (*HPAXOS, "entangled_learners_agree")
HPAXOS_MODEL = (*HPAXOS, "model::")
HPAXOS_SCRIPTED = (*HPAXOS, "stories::", "forgeries::")
SHARED_MEMORY_MODEL = ("-p", "suprabft-shared-memory", "--test", "agreement", "two_processes")
SHARED_MEMORY_LOOM = ("-p", "suprabft-shared-memory", "--lib", "two_threads")

# A file, the text to find, and what to put in its place.
Edit = tuple[str, str, str]


@dataclass
class Mutant:
    name: str
    judge: tuple[str, ...]
    edits: list[Edit]
