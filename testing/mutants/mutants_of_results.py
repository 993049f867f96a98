"""Shortcuts in the rules of `docs/results.md`. Each name begins with "results"."""

from mutant import SCRIPTED, SIMULATOR, Mutant

CERTIFIER = "consensus/src/results/certifier.rs"
SIGNATURES = "consensus/src/results/signatures.rs"
SPECULATION = "consensus/src/results/speculation.rs"


def mutant(name: str, file: str, old: str, new: str) -> Mutant:
    return Mutant(f"results: {name}", SIMULATOR, [(file, old, new)])


MUTANTS = [
    mutant(
        "sign after diverging", CERTIFIER, "self.has_diverged || !is_validator", "!is_validator"
    ),
    Mutant(
        "results: sign while executing certified blocks again",
        SCRIPTED,
        [(CERTIFIER, " || self.replaying_to().is_some()", "")],
    ),
    mutant(
        "certify with a third of the weight",
        SIGNATURES,
        "*index)) >= committee.quorum()",
        "*index)) >= committee.weak_quorum()",
    ),
    mutant(
        "check no signature",
        SIGNATURES,
        "verifier.signed_by(signer, statement, &signature).is_err()",
        "verifier.signed_by(signer, statement, &signature).is_err() && false",
    ),
    Mutant(
        "results: compare by height and not by block",
        SCRIPTED,
        [(SIGNATURES, "digest: header.block }", "digest: Default::default() }")],
    ),
    mutant(
        "trust a peer's certificate",
        CERTIFIER,
        "certificate.verify(&verifier).is_ok()",
        "certificate.verify(&verifier).is_ok() || true",
    ),
    mutant(
        "show one's own result under any certificate",
        CERTIFIER,
        "if certificate.header != *ours {",
        "if false {",
    ),
    Mutant(
        "results: never ask peers",
        SCRIPTED,
        [(CERTIFIER, "if is_request_due {", "if is_request_due && false {")],
    ),
    mutant(
        "confirm a pending block of another branch",
        SPECULATION,
        "*digest == committed",
        "*digest == committed || true",
    ),
    mutant(
        "speculate on top of another branch",
        SPECULATION,
        "block.digest() != *digest",
        "block.digest() != *digest && false",
    ),
]
