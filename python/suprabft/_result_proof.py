"""Proofs of what a block has done. Each counts only together with that block's commit proof."""

from dataclasses import dataclass

from suprabft._encoding import Reader, sha256, tagged
from suprabft._errors import InvalidProof, require
from suprabft._excerpt import Excerpt
from suprabft._merkle import Path
from suprabft._runs import DeliveryRun, OutcomeRun, find_index, find_outcome
from suprabft._values import Header, ReceiptsProof, Signatures, read_signatures

# The number of headers in a history is a u64.
MAX_HISTORY_DEPTH = 64
NO_OUTCOME = "it lacks the transaction's outcome"


@dataclass(frozen=True)
class ResultHeader:
    """What validators sign of a block's execution."""

    epoch: int
    height: int
    block: bytes
    deliveries: bytes
    outcomes: bytes
    changes: bytes
    history_length: int
    history_root: bytes
    """Of the digests of all earlier result headers."""
    digest: bytes

    @staticmethod
    def read(reader: Reader) -> "ResultHeader":
        start = reader.at
        epoch, height, block = reader.u64(), reader.u64(), reader.digest()
        deliveries, outcomes, changes = reader.digest(), reader.digest(), reader.digest()
        _state, length, root = reader.string(), reader.u64(), reader.digest()
        _wanted_committee = reader.string()
        digest = sha256(tagged("result", reader.since(start)))
        return ResultHeader(
            epoch, height, block, deliveries, outcomes, changes, length, root, digest
        )


@dataclass(frozen=True)
class ResultProof:
    """A block's result, with as much of its lists as the question needs."""

    certified: ResultHeader
    signatures: Signatures
    header: ResultHeader
    """The block's: the certified one, or one in the history of that."""
    history_path: list[bytes] | None
    deliveries: Excerpt[DeliveryRun] | None
    outcomes: Excerpt[OutcomeRun] | None

    @staticmethod
    def read(reader: Reader) -> "ResultProof":
        certified, signatures = ResultHeader.read(reader), read_signatures(reader)
        header, path = certified, None
        if reader.flag():
            header, path = ResultHeader.read(reader), reader.each(Reader.digest, MAX_HISTORY_DEPTH)
        deliveries = reader.maybe(lambda r: Excerpt.read(r, DeliveryRun.read))
        outcomes = reader.maybe(lambda r: Excerpt.read(r, OutcomeRun.read))
        return ResultProof(certified, signatures, header, path, deliveries, outcomes)

    def check_contents(self, block: Header) -> None:
        """Checks all but the signatures, which `Epoch.check_result` adds."""
        header, certified = self.header, self.certified
        named = (header.epoch, header.height, header.block)
        is_of_block = named == (block.epoch, block.height, block.digest)
        require(block.has_result and is_of_block, "its result is of another block")
        require(certified.epoch >= block.epoch, "its result is signed by a retired committee")
        if self.history_path is not None:
            path = Path(certified.history_length, [header.history_length], self.history_path)
            is_included = path.root([header.digest]) == certified.history_root
            require(is_included, "its result is not in the certified history")
        if self.deliveries is not None:
            self.deliveries.check(header.deliveries)
        if self.outcomes is not None:
            self.outcomes.check(header.outcomes)

    def indexes(self, receipts: ReceiptsProof) -> list[int]:
        """Of each transaction that `receipts` covers. Both proofs must have been checked."""
        runs = [] if self.deliveries is None else self.deliveries.items
        indexes = []
        for _, in_batch, in_block in receipts.inclusions:
            [batch] = in_block.positions
            for position in in_batch.positions:
                index = find_index(runs, batch, position)
                if index is None:
                    raise InvalidProof("it does not show that the block delivered the transaction")
                indexes.append(index)
        return indexes

    def outcome(self, index: int) -> OutcomeRun | None:
        return None if self.outcomes is None else find_outcome(self.outcomes.items, index)
