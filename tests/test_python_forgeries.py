"""A replica of a real cluster lies to the Python package, which must catch it or not be misled."""

import itertools
import json
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pytest
import suprabft
from cluster import LIMIT, Cluster
from forging import altered_bytes, altered_list, excerpt, flipped, path, siblings
from google.protobuf.message import Message
from liar import Liar, liar_before
from suprabft import Client, Failed, Genesis, Outcome, Receipt, _requests
from suprabft._changes import ChangesPart
from suprabft._encoding import Reader, decode, listed, optional, sha256, string
from suprabft._result_proof import ResultHeader, ResultProof
from suprabft._runs import delivery_runs
from suprabft._stream import Chunk
from suprabft._values import BatchHeader, EpochProof, ReceiptsProof, read_signatures
from suprabft.kv import Condition, Operation
from suprabft.v1 import chain_pb2 as pb

# In the order of the block's list of changes. They are put in the opposite order.
KEYS = [b"0", b"a/1", b"a/2", b"a/3", b"b", b"c"]
PUTS = _requests.transaction([], [Operation.put(key, b"of " + key) for key in KEYS[::-1]], [])
LOST_SWAP = _requests.transaction([Condition.absent("b")], [Operation.put("b", "mine")], [])
PAYMENTS = [b"pay 1", b"pay 2", b"pay 3"]
REPEATED = b"pay once"
ANSWERS: dict[str, type[Message]] = {
    "Submit": pb.SubmitResponse,
    "SubmitStream": pb.SubmitStreamResponse,
    "GetTransaction": pb.GetTransactionResponse,
    "GetOutcomeProofs": pb.GetOutcomeProofsResponse,
    "GetBlock": pb.BlockPart,
    "Subscribe": pb.BlockPart,
    "WatchChanges": pb.ProvedChanges,
}
Call = Callable[[Client], object]


@dataclass
class Chain:
    cluster: Cluster
    genesis: Genesis
    honest: str
    liar: Liar
    receipts: dict[bytes, Receipt]
    repeat_height: int = 0
    """Of the block that holds `REPEATED` a second time."""

    def ask(self, call: Call, *others: str) -> object:
        """With a new client, since one never returns to a replica that it has caught."""
        with Client([self.liar.endpoint, *others], self.genesis, timeout=LIMIT) as client:
            return call(client)

    def truth(self, method: str, call: Call) -> list[Any]:
        self.liar.tell_the_truth()
        self.ask(call)
        answers = [ANSWERS[method].FromString(it) for it in self.liar.passed_on[method]]
        # These streams never end, and each call here reads one message of them.
        return answers[:1] if method in ("Subscribe", "WatchChanges") else answers

    def block(self, height: int) -> pb.BlockPart:
        [part] = self.truth("GetBlock", lambda client: client.block(height))
        assert isinstance(part, pb.BlockPart)
        return part

    def assert_caught(self, method: str, answers: Sequence[Message], call: Call, why: str) -> None:
        self.liar.forge(method, answers)
        with pytest.raises(suprabft.Lied, match=why):
            self.ask(call)


@pytest.fixture(scope="module", params=["moonshot", "pactus"])
def chain(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Chain]:
    cluster = Cluster(tmp_path_factory.mktemp("forgeries"))
    cluster.run("cluster", "up", "--detach", "--base-port", "0", "--protocol", request.param)
    try:
        cluster.run("cluster", "partition", "0")
        cluster.run("submit", REPEATED.decode(), "--node", "0", "--no-wait")
        first = cluster.run("submit", REPEATED.decode(), "--node", "1")["height"]
        cluster.run("cluster", "heal")
        honest, genesis = cluster.node("endpoint"), cluster.genesis()
        with Client(honest, genesis, timeout=LIMIT) as client:
            list(client.submit_stream(PAYMENTS))
            receipts = {it: client.submit(it) for it in [REPEATED, *PAYMENTS, PUTS, LOST_SWAP]}
        with liar_before(honest) as liar:
            chain = Chain(cluster, genesis, honest, liar, receipts)
            heights = range(first, receipts[LOST_SWAP].height + 1)
            chain.repeat_height = next(it for it in heights if chain.block(it).repeats)
            yield chain
    finally:
        cluster.run("cluster", "down")


def plain(outcome: Outcome | Failed) -> object:
    return type(outcome), str(outcome), outcome.verified


def stream_payments(client: Client) -> object:
    """Timing decides how `submit_stream` cuts its input, and a forgery fits only one cut."""
    return Chunk(client._replicas, client._trust, PAYMENTS * 2, threading.Event()).submit()


def questions(chain: Chain) -> dict[str, tuple[str, Call]]:
    """Each with the method that answers it."""
    puts, swap, paid = (chain.receipts[it] for it in (PUTS, LOST_SWAP, PAYMENTS[1]))
    unverified = Receipt(swap.id, swap.height, 999, swap.block)
    return {
        "receipt": ("Submit", lambda it: it.submit(PAYMENTS[1])),
        "stream receipts": ("SubmitStream", stream_payments),
        "lookup": ("GetTransaction", lambda it: it.transaction(paid.id)),
        "outcome": ("Submit", lambda it: plain(it.execute(LOST_SWAP))),
        "outcome by id": ("GetTransaction", lambda it: plain(it.outcome(unverified))),
        "outcomes": ("GetOutcomeProofs", lambda it: list(map(plain, it.outcomes([paid, swap])))),
        "block": ("GetBlock", lambda it: it.block(paid.height)),
        "block with a repeat": ("GetBlock", lambda it: it.block(chain.repeat_height)),
        "matches": ("Subscribe", lambda it: next(it.subscribe(paid.height, prefix=PAYMENTS[1]))),
        "changes": ("WatchChanges", lambda it: next(it.kv.watch("a/", puts.height))),
    }


@pytest.mark.parametrize(
    "question",
    [
        *("receipt", "stream receipts", "lookup", "outcome", "outcome by id", "outcomes"),
        *("block", "block with a repeat", "matches", "changes"),
    ],
)
def test_no_field_of_an_answer_can_change_what_the_client_returns(
    chain: Chain, question: str, caplog: pytest.LogCaptureFixture
) -> None:
    method, call = questions(chain)[question]
    answers = chain.truth(method, call)
    chain.liar.forge(method, answers)
    truth = chain.ask(call)
    forgeries = list(altered_list(answers))
    for what, forged in forgeries:
        chain.liar.forge(method, forged)
        assert chain.ask(call, chain.honest) == truth, what
    # Otherwise the client would have asked the honest replica, and never have read a forgery.
    assert len(caplog.messages) > len(forgeries) / 2 > 30
    assert all(chain.liar.endpoint in message for message in caplog.messages)


def test_no_field_of_a_saved_proof_can_change(chain: Chain) -> None:
    def read(reader: Reader) -> None:
        reader.each(EpochProof.read), reader.take(1), reader.string()
        ReceiptsProof.read(reader), ResultProof.read(reader)

    file = chain.cluster.run("proof", chain.receipts[LOST_SWAP].id.hex())
    protocol = chain.genesis.protocol
    assert suprabft.verify(json.dumps(file), chain.genesis).ok is False
    encodings = altered_bytes(bytes.fromhex(file[protocol]), read)
    forgeries: list[dict[str, object]] = [{protocol: it.hex()} for _, it in encodings]
    for fields in [*forgeries, {"id": None}, {"id": sha256(PUTS).hex()}, {"height": 999}]:
        with pytest.raises(suprabft.InvalidProof):
            suprabft.verify(json.dumps(file | fields), chain.genesis)


def test_a_saved_proof_cannot_leave_out_its_outcome(chain: Chain) -> None:
    receipt, protocol = chain.receipts[LOST_SWAP], chain.genesis.protocol
    [said] = chain.truth("Submit", lambda client: client.submit(LOST_SWAP))
    inclusion = getattr(said.receipt.proof, protocol)
    bare = b"\0" + receipt.id + inclusion
    without_outcome = b"\3" + string(LOST_SWAP) + inclusion + said.receipt.result
    for claim in (bare, without_outcome):
        file = {"id": receipt.id.hex(), "height": receipt.height}
        with pytest.raises(suprabft.InvalidProof, match="lacks the transaction's outcome"):
            suprabft.verify(
                json.dumps(file | {protocol: (listed([]) + claim).hex()}), chain.genesis
            )


def test_index_999_is_caught(chain: Chain) -> None:
    method, call = questions(chain)["receipt"]
    [said] = chain.truth(method, call)
    said.receipt.index = 999
    chain.assert_caught(method, [said], call, "another index")

    method, call = questions(chain)["stream receipts"]
    answers = chain.truth(method, call)
    # Both of these are for one transaction.
    answers[-1].committed.indexes[-2:] = [999, 999]
    chain.assert_caught(method, answers, call, "another index")


def test_a_repeat_that_a_block_shows_as_delivered_is_caught(chain: Chain) -> None:
    part = chain.block(chain.repeat_height)
    repeat = part.repeats.pop()
    part.transactions.insert(repeat.position, pb.Transaction(id=repeat.id, data=REPEATED))
    method, call = questions(chain)["block with a repeat"]
    chain.assert_caught(method, [part], call, "shows a repeat as delivered")


def test_a_receipt_for_a_repeat_is_caught(chain: Chain) -> None:
    """All of its proofs are sound, since the block does hold the transaction."""
    part, protocol = chain.block(chain.repeat_height), chain.genesis.protocol
    [repeat] = part.repeats
    ids = [it.id for it in part.transactions]
    ids.insert(repeat.position, repeat.id)
    batches = [decode(it, BatchHeader.read) for it in part.batches]
    starts = [0, *itertools.accumulate(batch.count for batch in batches)]
    at = sum(start <= repeat.position for start in starts) - 1
    in_batch = path(ids[starts[at] : starts[at + 1]], [repeat.position - starts[at]])
    inclusion = part.batches[at] + in_batch + path([it.digest for it in batches], [at])
    proof = pb.Proof(**{protocol: getattr(part.proof, protocol) + listed([inclusion])})
    runs = [it.encoding() for it in delivery_runs([it.count for it in batches], {repeat.position})]
    certificate = part.result.removesuffix(optional(None) * 2)
    for deliveries in (None, excerpt(runs, range(len(runs)))):
        result = certificate + optional(deliveries) + optional(None)
        header = part.header
        receipt = pb.Receipt(height=header.height, block=header.digest, proof=proof, result=result)
        said = pb.SubmitResponse(receipt=receipt)
        why = "does not show that the block delivered"
        chain.assert_caught("Submit", [said], lambda it: it.submit(REPEATED), why)


def test_a_hidden_match_is_caught(chain: Chain) -> None:
    method, call = questions(chain)["matches"]
    [part] = chain.truth(method, call)
    index = chain.receipts[PAYMENTS[1]].index
    match = part.transactions.pop(index)
    chain.assert_caught(method, [part], call, "not those that the block commits to")
    repeats = [(it.position, it.id) for it in part.repeats]
    position = index + sum(at <= index for at, _ in repeats)
    del part.repeats[:]
    for at, id_ in sorted([*repeats, (position, match.id)]):
        part.repeats.add(position=at, id=id_)
    chain.assert_caught(method, [part], call, "a delivery as a repeat")


def test_a_failure_shown_as_a_success_is_caught(chain: Chain) -> None:
    method, call = questions(chain)["outcome"]
    [said] = chain.truth(method, call)
    result = said.receipt.result
    run = decode(result, ResultProof.read).outcome(said.receipt.index)
    assert run is not None
    success = flipped(run.data, 0)
    assert _requests.read_answer(success).ok
    said.receipt.result = result.replace(string(run.data), string(success))
    chain.assert_caught(method, [said], call, "not of the certified result")

    [said] = chain.truth(method, lambda client: client.submit(LOST_SWAP))
    said.receipt.outcome.data = success
    chain.assert_caught(method, [said], call, "lacks the transaction's outcome")

    # These are the sound proofs of a transaction that did succeed.
    puts, swap = chain.receipts[PUTS], chain.receipts[LOST_SWAP]
    method = "GetOutcomeProofs"
    [other] = chain.truth(method, lambda client: client.outcome(puts))
    chain.assert_caught(method, [other], lambda it: it.outcome(swap), "proved another block")
    other.blocks[0].commit.CopyFrom(chain.block(swap.height).proof)
    chain.assert_caught(method, [other], lambda it: it.outcome(swap), "result is of another block")


def split_certificate(result: bytes) -> tuple[bytes, list[bytes], bytes]:
    """The certified header, the signatures, and the rest."""
    reader = Reader(result)
    ResultHeader.read(reader)
    header = reader.since(0)
    signatures = [index.to_bytes(2) + signature for index, signature in read_signatures(reader)]
    return header, signatures, result[reader.at :]


def test_a_result_needs_a_quorum(chain: Chain) -> None:
    method, call = questions(chain)["receipt"]
    [said] = chain.truth(method, call)
    header, (first, second, *_), rest = split_certificate(said.receipt.result)
    for signatures, why in [([first, second], "weight 2"), ([first, second, second], "repeated")]:
        said.receipt.result = header + listed(signatures) + rest
        chain.assert_caught(method, [said], call, why)


def test_a_later_certificate_proves_a_result_only_through_its_history(chain: Chain) -> None:
    def result_at(height: int) -> bytes:
        [said] = chain.truth("WatchChanges", lambda client: next(client.kv.watch(start=height)))
        return bytes(said.result)

    method, call = questions(chain)["block"]
    height, last = chain.receipts[PAYMENTS[1]].height, chain.receipts[LOST_SWAP].height
    later, signatures, _ = split_certificate(result_at(last))
    results = map(result_at, range(1, decode(later, ResultHeader.read).height))
    history = [decode(result, ResultProof.read).header.digest for result in results]
    [part] = chain.truth(method, call)
    truth = chain.ask(call)
    header, _, rest = split_certificate(part.result)
    if rest[0]:
        reader = Reader(rest[1:])
        ResultHeader.read(reader)
        header = reader.since(0)

    def through_history(header: bytes) -> bytes:
        earlier = header + listed(siblings(history, [height - 1]))
        return later + listed(signatures) + optional(earlier) + optional(None) * 2

    part.result = through_history(header)
    chain.liar.forge(method, [part])
    assert chain.ask(call) == truth
    part.result = through_history(
        header.replace(decode(header, ResultHeader.read).changes, bytes(32))
    )
    chain.assert_caught(method, [part], call, "not in the certified history")


def changes_part(chain: Chain, prefix: bytes) -> Callable[[Sequence[int]], bytes]:
    """Makes a sound excerpt of any of the changes of `PUTS`."""
    height = chain.receipts[PUTS].height
    [whole] = chain.truth("WatchChanges", lambda client: next(client.kv.watch(start=height)))
    leaves = decode(whole.part, ChangesPart.read).leaves
    assert [leaf.key for leaf in leaves.items] == KEYS

    def part(positions: Sequence[int]) -> bytes:
        values = [string(b"of " + KEYS[at]) for at in positions if KEYS[at].startswith(prefix)]
        return excerpt(leaves.encodings, positions) + listed(values)

    return part


def test_a_hidden_change_is_caught(chain: Chain) -> None:
    method, call = questions(chain)["changes"]
    part = changes_part(chain, b"a/")
    [said] = chain.truth(method, call)
    truth = chain.ask(call)
    # This would end the block's changes, if it could follow what came before.
    end = pb.ProvedChanges(part=part([5]))
    for count in range(len(KEYS) + 1):
        for positions in itertools.combinations(range(len(KEYS)), count):
            said.part = part(positions)
            if positions[:5] == (0, 1, 2, 3, 4):
                chain.liar.forge(method, [said, end])
                assert chain.ask(call) == truth
            else:
                why = "left out a change" if positions else "Merkle path"
                chain.assert_caught(method, [said, end], call, why)


def test_the_changes_of_a_block_may_come_in_parts(chain: Chain) -> None:
    method, call = questions(chain)["changes"]
    part = changes_part(chain, b"a/")
    [said] = chain.truth(method, call)
    said.part = part([0, 1])
    chain.liar.forge(method, [said, *(pb.ProvedChanges(part=part(it)) for it in ([2, 3], [4]))])
    page = chain.ask(call)
    assert isinstance(page, suprabft.kv.Changes) and page.verified
    expected = [(key, b"of " + key) for key in (b"a/3", b"a/2", b"a/1")]
    assert [(it.key, it.value) for it in page.changes] == expected


def test_the_changes_of_another_block_are_caught(chain: Chain) -> None:
    height = chain.receipts[LOST_SWAP].height
    other = chain.truth("WatchChanges", lambda client: next(client.kv.watch("a/", height)))
    method, call = questions(chain)["changes"]
    chain.assert_caught(method, other, call, "changes of another block")
