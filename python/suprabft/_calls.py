"""All that a client does but the key-value store."""

import os
from collections.abc import Iterable, Iterator, Mapping
from types import TracebackType
from typing import Literal, Self

from suprabft._blocks import OTHER_BLOCK, Subscription, read_block
from suprabft._channel import Channel, read_ca
from suprabft._encoding import as_bytes, sha256
from suprabft._endpoint import Endpoint, assign_tokens, check_tokens
from suprabft._errors import Failed, NotFound, Setup, printable, require
from suprabft._failover import Replicas
from suprabft._genesis import Genesis
from suprabft._outcomes import outcomes
from suprabft._receipts import accept, outcome_of
from suprabft._replica import Failure, Metadata, Replica
from suprabft._results import Block, Outcome, Receipt, Status
from suprabft._stream import Answer, Stream
from suprabft._submit import execute, submit, submit_no_wait
from suprabft._trust import Trust
from suprabft.v1 import chain_pb2 as pb

# A year. gRPC takes a deadline that is centuries away for one that has passed.
LONGEST_TIMEOUT = 365 * 24 * 3600.0


def genesis_metadata(genesis: Genesis | None) -> Metadata:
    """Lets a replica tell the client that a recovery has outdated its file."""
    if genesis is None:
        return ()
    origin = genesis._epochs[0].genesis
    return ("suprabft-genesis", genesis.digest.hex()), ("suprabft-origin", origin.hex())


def answer_of(outcome: Outcome | Failed) -> Outcome:
    if isinstance(outcome, Failed):
        raise outcome
    return outcome


class Calls:
    def __init__(
        self,
        endpoints: str | Iterable[str],
        genesis: Genesis | None = None,
        *,
        timeout: float = 10.0,
        token: str | Mapping[str, str] | None = None,
        ca: str | os.PathLike[str] | None = None,
        allow_insecure_token: bool = False,
        unverified: bool = False,
    ) -> None:
        """Without `genesis`, receipts and blocks are one replica's word. The client accepts that
        only if all endpoints are on loopback, or with `unverified`.

        `token` maps each endpoint to its token, or is the token of the only endpoint. Off loopback
        a token needs https, or `allow_insecure_token`.

        `ca` is a file of PEM certificates. With it, an endpoint without a scheme is https.
        """
        if not isinstance(genesis, Genesis | None):
            raise TypeError("give the genesis as Genesis.read(path)")
        urls = [endpoints] if isinstance(endpoints, str) else endpoints
        parsed = list(dict.fromkeys(Endpoint.parse(url, ca is not None) for url in urls))
        if not parsed or not timeout > 0:
            raise Setup("a client needs an endpoint, and a timeout above zero")
        timeout = min(timeout, LONGEST_TIMEOUT)
        tokens = assign_tokens(parsed, token, ca is not None)
        check_tokens(parsed, tokens, allow_insecure_token)
        roots = None if ca is None else read_ca(ca)
        metadata = genesis_metadata(genesis)
        replicas = [
            Replica(it, Channel(it, roots, timeout), tokens.get(it), metadata) for it in parsed
        ]
        self._replicas = Replicas(replicas, timeout)
        self._trust = None if genesis is None else Trust(genesis, self._replicas)
        self._allows_unverified = unverified

    def close(self) -> None:
        for replica in self._replicas.all:
            replica.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self.close()

    def submit(self, data: bytes | str) -> Receipt:
        """Waits until it commits. One that committed earlier gets its first receipt."""
        self._require_verification()
        return submit(self._replicas, self._trust, as_bytes(data))

    def submit_no_wait(self, data: bytes | str) -> bytes:
        """Returns its id once one replica has synced it, and so will offer it until it commits."""
        self._require_verification()
        submit_no_wait(self._replicas, self._trust, as_bytes(data))
        return sha256(as_bytes(data))

    def submit_stream(self, transactions: Iterable[bytes | str]) -> Iterator[Answer]:
        """The fast way to send many. Yields for each, in order, its receipt or its refusal."""
        if isinstance(transactions, str | bytes):
            raise TypeError("give a list or an iterator of transactions, or use submit for one")
        self._require_verification()
        return Stream(self._replicas, self._trust).answers(transactions)

    def transaction(self, id: bytes) -> Receipt | Literal["pending", "expired", "unknown"]:
        """Asks replica after replica until one has a receipt, since only that can be proved."""
        self._require_verification()
        statuses = set()

        def ask(replica: Replica, deadline: float) -> Receipt:
            request = pb.GetTransactionRequest(id=id, prove=self._trust is not None)
            said = replica.call("GetTransaction", request, pb.GetTransactionResponse, deadline)
            if not said.HasField("receipt"):
                statuses.add(said.status)
                raise Failure("it has not committed", NotFound())
            return accept(self._trust, replica, id, said.receipt, deadline)

        try:
            return self._replicas.try_each(ask)
        except NotFound:
            if pb.TRANSACTION_STATUS_PENDING in statuses:
                return "pending"
            return "expired" if pb.TRANSACTION_STATUS_EXPIRED in statuses else "unknown"

    def block(self, which: int | bytes | None = None) -> Block:
        """By its height or digest, or else the latest that a replica has."""
        if isinstance(which, str):
            raise TypeError("give a height, a digest as bytes, or nothing for the latest block")
        self._require_verification()
        request = pb.GetBlockRequest(prove=self._trust is not None)
        if isinstance(which, bytes):
            request.digest = which
        elif which is not None:
            request.height = which

        def ask(replica: Replica, deadline: float) -> Block:
            parts = replica.stream("GetBlock", request, pb.BlockPart, deadline)
            block = read_block(self._trust, replica, parts, deadline)
            require(which in (None, block.height, block.digest), OTHER_BLOCK)
            return block

        return self._replicas.try_each(ask)

    def subscribe(
        self,
        start: int = 1,
        *,
        prefix: bytes | str | None = None,
        key_prefix: bytes | str | None = None,
    ) -> Iterator[Block]:
        """Every block from the height `start` on, in order and each once, whichever replicas fail.

        With a filter, each block has only the transactions that begin with `prefix`, or only the
        requests to the store that name a key with `key_prefix`. A client with the genesis file
        fetches whole blocks and filters them itself, so that no replica can hide a match.
        """
        self._require_verification()
        if prefix is not None and key_prefix is not None:
            raise Setup("give only one of prefix and key_prefix")
        subscription = Subscription(
            self._trust,
            None if prefix is None else as_bytes(prefix),
            None if key_prefix is None else as_bytes(key_prefix),
        )
        return subscription.blocks(self._replicas, start)

    def execute(self, data: bytes | str) -> Outcome:
        """Submits it, and gets its `outcome` in the same call."""
        return answer_of(execute(self._require_trust(), as_bytes(data)))

    def outcome(self, receipt: Receipt) -> Outcome:
        """The application's answer to a transaction that has committed; or raises `Failed`."""
        return answer_of(self.outcomes([receipt])[0])

    def outcomes(self, receipts: Iterable[Receipt]) -> list[Outcome | Failed]:
        """The fast way to get many. Has for each, in order, its outcome or its failure."""
        return outcomes(self._require_trust(), list(receipts))

    def query(self, data: bytes | str = b"", path: str = "") -> Outcome:
        """Asks one replica's application. That is quick, but may be stale and is not verified."""
        request = pb.QueryRequest(query=as_bytes(data), path=path)
        said = self._replicas.try_each(
            lambda replica, deadline: replica.call("Query", request, pb.QueryResponse, deadline)
        )
        return answer_of(outcome_of(said.outcome, verified=False))

    def status(self) -> Status:
        request, answer = pb.GetStatusRequest(), pb.GetStatusResponse
        said = self._replicas.try_each(
            lambda replica, deadline: replica.call("GetStatus", request, answer, deadline)
        )
        return Status(
            chain_id=printable(said.chain_id),
            role=printable(said.role),
            epoch=said.epoch,
            height=said.height,
            executed_height=said.executed_height,
            certified_height=said.certified_height,
            earliest_height=said.earliest_height,
            problem=printable(said.problem) or None,
            warnings=tuple(map(printable, said.warnings)),
        )

    def _require_verification(self) -> None:
        if self._trust is not None or self._allows_unverified:
            return
        for replica in self._replicas.all:
            if not replica.endpoint.is_loopback:
                raise Setup(
                    f"nothing was sent, since the answer of {replica.endpoint} could not be "
                    "verified; give the client the genesis file, or pass unverified=True"
                )

    def _require_trust(self) -> Trust:
        if self._trust is None:
            raise Setup("verifying an outcome or a change needs the genesis file")
        return self._trust
