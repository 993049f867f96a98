"""The genesis file, with any recoveries that it records."""

import os
import re
import tomllib
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from typing import Any

from suprabft import _merkle
from suprabft._encoding import DIGEST_BYTES, Reader, decode, listed, sha256, string, tagged, u64
from suprabft._epoch import BROKEN_RUN, GIVEN_UP, WRONG_EPOCH, Epoch
from suprabft._errors import InvalidProof, Setup, excerpt, require
from suprabft._file_limits import MAX_FILE_CHARACTERS, check_toml
from suprabft._values import (
    BLOCK_VERSIONS,
    Certificate,
    CommitProof,
    EpochProof,
    Header,
    Mark,
    Terms,
    Validator,
    payload_digest,
)

PROTOCOLS = ("moonshot", "pactus")
SECOND, DAY = 1000, 86_400_000
# As the replicas read them. A month has 30.44 days, and a year 365.25.
UNIT_MS = {
    name: milliseconds
    for names, milliseconds in [
        ("millis msec ms", 1),
        ("seconds second secs sec s", SECOND),
        ("minutes minute mins min m", 60 * SECOND),
        ("hours hour hrs hr h", 3600 * SECOND),
        ("days day d", DAY),
        ("weeks week wks wk w", 7 * DAY),
        ("months month M", 2_630_016 * SECOND),
        ("years year yrs yr y", 31_557_600 * SECOND),
    ]
    for name in names.split()
}
MAX_DURATION_CHARACTERS = 200
SPAN = re.compile(r"\s*(\d+(?:\.\d+)?)\s*([A-Za-z]+)\s*")
NAME = re.compile(r"[A-Za-z0-9._-]{1,64}")


def plain_name(name: str) -> bytes:
    if not NAME.fullmatch(name):
        raise ValueError(f"{name!r} is not 1 to 64 letters, digits, dots, hyphens and underscores")
    return name.encode()


def milliseconds(text: str) -> int:
    spans = SPAN.findall(text) if len(text) <= MAX_DURATION_CHARACTERS else []
    if not spans or SPAN.sub("", text) or any(unit not in UNIT_MS for _, unit in spans):
        raise ValueError(f"the replay_window {text!r} is no duration")
    return int(sum(Fraction(count) * UNIT_MS[unit] for count, unit in spans))


def read_terms(table: dict[str, Any]) -> Terms:
    validators = [
        Validator(plain_name(v["name"]), bytes.fromhex(v["key"].removeprefix("0x")), v["weight"])
        for v in table["validators"]
    ]
    parameters = dict(table.get("parameters", {}))
    if "replay_window" in parameters:
        parameters["replay_window_ms"] = milliseconds(parameters.pop("replay_window"))
    terms = Terms(sorted(validators, key=lambda validator: validator.name), **parameters)
    if terms.kv_version not in (1, 2):
        raise ValueError(f"the kv_version {terms.kv_version!r} is unknown")
    if any(len(validator.key) != DIGEST_BYTES for validator in validators):
        raise ValueError("a validator's key is not 64 hex digits")
    return terms


def first_block(genesis: bytes) -> Header:
    proposer_and_time = bytes(2) + u64(0)
    payload = payload_digest(0, _merkle.root([]))
    start = BLOCK_VERSIONS[0].to_bytes(2) + u64(0) * 3 + genesis
    return decode(start + proposer_and_time + payload + bytes([Mark.OPEN]), Header.read)


@dataclass(frozen=True)
class Kept:
    """The proof that the blocks which a recovery keeps are genuine."""

    last: bytes
    epochs: list[EpochProof]
    committed: CommitProof | None
    branch: tuple[list[Header], Certificate] | None
    drafted: int

    @staticmethod
    def read(reader: Reader) -> "Kept":
        last, epochs = reader.digest(), reader.each(EpochProof.read)
        committed = reader.maybe(CommitProof.read)
        branch = reader.maybe(lambda r: (r.each(Header.read), Certificate.read(r)))
        return Kept(last, epochs, committed, branch, reader.u64())

    def check(self, epochs: list[Epoch]) -> list[Header]:
        """Adds the later epochs, and returns the headers from the committed block to the last."""
        for proof in self.epochs:
            epochs.append(epochs[-1].check_end(proof))
        headers = [epochs[0].root]
        if self.committed is not None:
            headers = [self.committed.header]
            require(headers[0].epoch < len(epochs), WRONG_EPOCH)
            epochs[headers[0].epoch].check_commit(self.committed)
        if self.branch is not None:
            ancestors, certificate = self.branch
            require(certificate.epoch < len(epochs), WRONG_EPOCH)
            epoch = epochs[certificate.epoch]
            require(epoch.end is None, GIVEN_UP)
            require(headers[0].epoch == epoch.number or headers[0] == epoch.root, WRONG_EPOCH)
            headers += [*ancestors, certificate.header]
            require(all(header.epoch == epoch.number for header in headers[1:]), WRONG_EPOCH)
            require(all(b.is_child_of(a) for a, b in pairwise(headers)), BROKEN_RUN)
            epoch.check_certificate(certificate)
        digests = [header.digest for header in headers]
        require(self.last in digests, BROKEN_RUN)
        headers = headers[: digests.index(self.last) + 1]
        require(headers[-1].mark != Mark.AFTER_LAST, "its last block is never delivered")
        return headers


def recover(before: list[Epoch], kept: Kept, terms: Terms) -> list[Epoch]:
    """The epochs of the file that holds `before`, up to the one that its recovery begins."""
    epochs = list(before)
    headers = kept.check(epochs)
    last = headers[-1]
    del epochs[last.epoch + 1 :]
    named = {height: it for height, it in before[-1].named.items() if height <= last.height}
    named |= {it.height: it.digest for it in [*(epoch.root for epoch in epochs), *headers]}
    blocks = listed(named[height] for height in sorted(named))
    digest = sha256(
        tagged("recovery", before[-1].genesis + blocks + u64(kept.drafted) + terms.encoding())
    )
    present = replace(epochs[-1].successor(last, terms), genesis=digest, named=named)
    past = [replace(a, end=b.root.height, named=named) for a, b in pairwise([*epochs, present])]
    return [*past, present]


class Genesis:
    """A chain's `genesis.toml`: all that is needed to verify what its replicas say."""

    def __init__(self, text: str) -> None:
        try:
            check_toml(text)
            file = tomllib.loads(text.removeprefix("\ufeff"))
            self.chain_id: str = file["chain_id"]
            self.protocol: str = file["protocol"]
            self._epochs = self._read_epochs(file)
        except RecursionError:
            raise Setup("the genesis file is not valid: it is nested too deeply") from None
        except KeyError as missing:
            raise Setup(f"the genesis file lacks {missing}") from None
        except (ValueError, TypeError, AttributeError, OverflowError, InvalidProof) as why:
            raise Setup(f"the genesis file is not valid: {excerpt(str(why))}") from None

    @staticmethod
    def read(path: str | os.PathLike[str]) -> "Genesis":
        try:
            with open(path, encoding="utf-8") as file:
                return Genesis(file.read(MAX_FILE_CHARACTERS + 1))
        except (OSError, UnicodeError) as why:
            raise Setup(f"cannot read the genesis file: {why}") from None

    @property
    def digest(self) -> bytes:
        return self._epochs[-1].genesis

    def _read_epochs(self, file: dict[str, Any]) -> list[Epoch]:
        if self.protocol not in PROTOCOLS:
            raise ValueError(f"its protocol {self.protocol} is unknown")
        recoveries = file.get("before_recovery", [])
        first, *later = [read_terms(table) for table in [*recoveries, file]]
        names = string(self.protocol.encode()) + string(plain_name(self.chain_id))
        digest = sha256(tagged("genesis", names + first.encoding()))
        epochs = [Epoch(digest, self.protocol == "pactus", 0, first, first_block(digest))]
        for recovery, terms in zip(recoveries, later, strict=True):
            epochs = recover(epochs, decode(bytes.fromhex(recovery["proof"]), Kept.read), terms)
            stated = (recovery["last_height"], bytes.fromhex(recovery["last_block"]))
            last = epochs[-1].root
            require(stated == (last.height, last.digest), "its last block is not the one proved")
        return epochs
