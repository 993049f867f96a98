"""Ways to alter an answer, and to build the proofs that a replica with all the data could."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from typing import Any

from google.protobuf.message import Message
from suprabft import _merkle
from suprabft._changes import ChangesPart
from suprabft._encoding import Reader, listed, u32
from suprabft._result_proof import ResultProof
from suprabft._values import BatchHeader, CommitProof, ReceiptsProof

Read = Callable[[Reader], object]
# The fields that hold an encoding, by their message and name.
ENCODINGS: dict[str, Read] = {
    "Receipt.proof": ReceiptsProof.read,
    "Committed.proof": ReceiptsProof.read,
    "BlockPart.proof": CommitProof.read,
    "Block.commit": CommitProof.read,
    "ProvedChanges.commit": CommitProof.read,
    "Receipt.result": ResultProof.read,
    "Committed.result": ResultProof.read,
    "BlockPart.result": ResultProof.read,
    "Block.result": ResultProof.read,
    "ProvedChanges.result": ResultProof.read,
    "BlockPart.batches": BatchHeader.read,
    "ProvedChanges.part": ChangesPart.read,
}


class FieldFinder(Reader):
    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self.ends: set[int] = set()

    def take(self, length: int) -> bytes:
        self.ends.add(self.at + length)
        return super().take(length)


def flipped(data: bytes, at: int) -> bytes:
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def altered_bytes(data: bytes, read: Read | None) -> Iterator[tuple[str, bytes]]:
    """With `read`, the data is an encoding, and each of its fields is altered in turn."""
    yield " extended", data + b"\0"
    if not data:
        return
    yield " emptied", b""
    finder = FieldFinder(data)
    if read is not None:
        read(finder)
    for end in sorted(finder.ends | {len(data)}):
        yield f" at byte {end - 1}", flipped(data, end - 1)


def altered_value(value: Any, read: Read | None) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Message):
        yield from altered_message(value, read)
    elif isinstance(value, bytes):
        yield from altered_bytes(value, read)
    elif isinstance(value, bool):
        yield " negated", not value
    elif isinstance(value, int):
        yield " off by one", value ^ 1
        yield " 999", 999
    elif isinstance(value, str):
        yield " extended", value + "x"
    else:
        yield from altered_list(list(value), read)


def altered_list(items: list[Any], read: Read | None = None) -> Iterator[tuple[str, list[Any]]]:
    if len(items) > 1:
        yield " reversed", items[::-1]
    for at, item in enumerate(items):
        before, after = items[:at], items[at + 1 :]
        yield f"[{at}] dropped", before + after
        yield f"[{at}] doubled", [*before, item, item, *after]
        for what, other in altered_value(item, read):
            yield f"[{at}]{what}", [*before, other, *after]


def altered_message(message: Message, read: Read | None) -> Iterator[tuple[str, Message]]:
    """Each is named after its one alteration. A field that is absent is set."""
    for field in message.DESCRIPTOR.fields:
        name = field.name
        encoding = ENCODINGS.get(f"{message.DESCRIPTOR.name}.{name}", read)
        for what, value in altered_value(getattr(message, name), encoding):
            forged = deepcopy(message)
            forged.ClearField(name)
            forged.MergeFrom(type(message)(**{name: value}))
            yield f".{name}{what}", forged


def siblings(leaves: Sequence[bytes], positions: Sequence[int]) -> list[bytes]:
    """Of the path for those positions, from the bottom level up."""
    found = []
    for level in range(len(leaves).bit_length()):
        known = {position >> level for position in positions}
        for node in sorted({it ^ 1 for it in known} - known):
            if subtree := leaves[node << level : node + 1 << level]:
                found.append(_merkle.root(subtree))
    return found


def path(leaves: Sequence[bytes], positions: Sequence[int]) -> bytes:
    return u32(len(leaves)) + listed(map(u32, positions)) + listed(siblings(leaves, positions))


def excerpt(leaves: Sequence[bytes], positions: Sequence[int]) -> bytes:
    return listed(leaves[at] for at in positions) + path(leaves, positions)
