"""Checking that a block is the one that committed, with nothing left out."""

import time
from collections.abc import Sequence

from suprabft import _merkle
from suprabft._encoding import decode, sha256
from suprabft._errors import Pruned, require
from suprabft._excerpt import list_root
from suprabft._replica import Failure, Replica
from suprabft._runs import delivery_runs
from suprabft._trust import Trust
from suprabft._values import BatchHeader, Header, payload_digest
from suprabft._window import Windows
from suprabft.v1 import chain_pb2 as pb

MISMATCH = "its transactions are not those that the block commits to"
MISDELIVERED = "it shows a repeat as delivered, or a delivery as a repeat"
HIDDEN = "it left out a transaction that is no repeat"
IDS_PER_CALL = 16_384


def check_block(
    trust: Trust, replica: Replica, header: Header, block: pb.BlockPart, deadline: float
) -> None:
    """`block` has all its parts joined, and `header` is from `check_header`."""
    # A block without batches delivers nothing, so it comes without a result.
    result = trust.check_result(replica, header, block.result, deadline) if block.batches else None
    # The time that the client takes to hash a large block is not held against the replica.
    time_left = deadline - time.monotonic()
    windows = trust.epochs[header.epoch].windows_at(header)
    batches = [decode(encoding, BatchHeader.read) for encoding in block.batches]
    root = _merkle.root([batch.digest for batch in batches])
    require(payload_digest(len(batches), root) == header.payload, MISMATCH)
    from_earlier_blocks = check_batches(block, batches, windows)
    if result is not None:
        skipped = {repeat.position for repeat in block.repeats}
        runs = delivery_runs((batch.count for batch in batches), skipped)
        require(list_root([it.encoding() for it in runs]) == result.header.deliveries, MISDELIVERED)
    elif not windows.forgets:
        deadline = time.monotonic() + time_left
        try:
            check_repeats(trust, replica, from_earlier_blocks, header.height, deadline)
        except Failure as failure:
            if not isinstance(failure.denial, Pruned):
                raise


def check_header(trust: Trust, replica: Replica, block: pb.BlockPart, deadline: float) -> Header:
    """`block` is the first part."""
    said = block.header
    header = trust.epochs[0].root
    if said.height > 0:
        header = trust.check_commit(replica, block.proof, deadline)
    fields = ("height", "epoch", "round", "digest", "parent", "time")
    is_same = all(getattr(said, name) == getattr(header, name) for name in fields)
    require(is_same, "its block is not the one that it proved")
    return header


def check_batches(block: pb.BlockPart, batches: list[BatchHeader], windows: Windows) -> list[bytes]:
    """Puts each repeat back in its place, and returns those from earlier blocks."""
    count = len(block.transactions) + len(block.repeats)
    repeats = {repeat.position: repeat.id for repeat in block.repeats}
    positions = [repeat.position for repeat in block.repeats]
    require(positions == sorted(repeats) and all(at < count for at in positions), MISMATCH)
    require(sum(batch.count for batch in batches) == count, MISMATCH)
    delivered = iter(block.transactions)
    seen: set[bytes] = set()
    from_earlier_blocks = []
    start = 0
    for batch in batches:
        is_admitted = windows.admit(batch)
        ids = []
        for position in range(start, start + batch.count):
            if position in repeats:
                id_ = repeats[position]
                if is_admitted and id_ not in seen:
                    from_earlier_blocks.append(id_)
            else:
                transaction = next(delivered)
                id_ = transaction.id
                require(sha256(transaction.data) == id_, MISMATCH)
                require(is_admitted and id_ not in seen, MISMATCH)
            if is_admitted:
                seen.add(id_)
            ids.append(id_)
        require(_merkle.root(ids) == batch.root, MISMATCH)
        start += batch.count
    return from_earlier_blocks


def check_repeats(
    trust: Trust, replica: Replica, ids: Sequence[bytes], height: int, deadline: float
) -> None:
    """In a block of version 1, only a receipt below `height` shows that each is a repeat."""
    for start in range(0, len(ids), IDS_PER_CALL):
        unproved = dict(enumerate(ids[start : start + IDS_PER_CALL]))
        request = pb.GetReceiptsRequest(ids=unproved.values(), prove=True)
        answer = pb.SubmitStreamResponse.Committed
        for earlier in replica.stream("GetReceipts", request, answer, deadline):
            proved = [unproved.pop(number, b"") for number in earlier.numbers]
            require(bool(proved) and all(proved) and earlier.height < height, HIDDEN)
            require(len(earlier.indexes) == len(proved), "its receipts lack their indexes")
            claims = list(zip(proved, earlier.indexes, strict=True))
            trust.check_receipts(replica, claims, earlier, deadline)
        require(not unproved, HIDDEN)
