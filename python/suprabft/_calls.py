"""All that a client does but the key-value store."""

import os
from collections.abc import Iterable, Iterator, Mapping
from types import TracebackType
from typing import Literal, Self

from suprabft._agreement import Poll, agree, require_witnesses
from suprabft._blocks import Filter, Subscription, read_block
from suprabft._channel import Channel, read_ca
from suprabft._encoding import as_bytes, sha256, string, tagged, u32
from suprabft._endpoint import Endpoint, assign_tokens, check_tokens
from suprabft._errors import Error, Failed, NotFound, Setup, TimedOut, printable, require
from suprabft._failover import Replicas
from suprabft._genesis import Genesis
from suprabft._replica import Failure, Metadata, Replica
from suprabft._requests import keys_of
from suprabft._results import Block, Receipt, Status
from suprabft._stream import Answer, Stream
from suprabft._submit import accept, submit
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


def data_of(outcome: pb.Outcome) -> bytes:
    if outcome.failed:
        raise Failed(printable(outcome.data.decode(errors="replace")))
    return outcome.data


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
        receipt = submit(self._replicas, self._trust, as_bytes(data), wait=True)
        assert receipt is not None
        return receipt

    def submit_no_wait(self, data: bytes | str) -> bytes:
        """Returns its id once one replica has synced it, and so will offer it until it commits."""
        self._require_verification()
        submit(self._replicas, self._trust, as_bytes(data), wait=False)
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
            block = read_block(self._trust, replica, parts, None, deadline)
            is_asked = which in (None, block.height, block.digest)
            require(is_asked, "it sent another block than the one asked for")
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
        requests to the store that name a key with `key_prefix`. No proof shows that none
        is missing.
        """
        self._require_verification()
        request = pb.SubscribeRequest(prove=self._trust is not None)
        setattr(request, "from", start)
        if prefix is not None and key_prefix is not None:
            raise Setup("give only one of prefix and key_prefix")
        if prefix is not None:
            request.prefix = as_bytes(prefix)
        if key_prefix is not None:
            request.key_prefix = as_bytes(key_prefix)

        def matches(data: bytes) -> bool:
            if prefix is not None:
                return data.startswith(request.prefix)
            return any(key.startswith(request.key_prefix) for key in keys_of(data))

        wanted: Filter | None = matches if request.HasField("filter") else None
        return Subscription(self._replicas, self._trust, request, wanted).blocks()

    def execute(self, data: bytes | str) -> bytes:
        """Submits it, and returns its `outcome`."""
        require_witnesses(self._require_trust())
        receipt = self.submit(data)
        try:
            return self.outcome(receipt)
        except Failed:
            raise
        except Error as error:
            unknown = TimedOut(f"it has committed, but its outcome is not known: {error}")
            unknown.id = receipt.id
            raise unknown from None

    def outcome(self, receipt: Receipt) -> bytes:
        """The application's answer, on which a third of the weight agrees; or raises `Failed`."""

        def read(said: pb.GetOutcomesResponse) -> tuple[pb.Outcome, bytes]:
            require(len(said.outcomes) == 1, "it sent the wrong number of outcomes")
            outcome = said.outcomes[0]
            encoding = u32(1) + receipt.id + bytes([outcome.failed]) + string(outcome.data)
            return outcome, sha256(tagged("outcomes", encoding))

        request = pb.GetOutcomesRequest(height=receipt.height, ids=[receipt.id])
        poll = Poll("GetOutcomes", request, pb.GetOutcomesResponse, "outcomes", read)
        return data_of(agree(self._require_trust(), poll))

    def query(self, data: bytes | str = b"", path: str = "") -> bytes:
        """Asks one replica's application. That is quick, but may be stale and is not verified."""
        request = pb.QueryRequest(query=as_bytes(data), path=path)
        said = self._replicas.try_each(
            lambda replica, deadline: replica.call("Query", request, pb.QueryResponse, deadline)
        )
        return data_of(said.outcome)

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
            raise Setup("agreeing on an outcome needs the genesis file")
        return self._trust
