"""A counter as an ABCI application, with nothing but Python's standard library.

    python3 examples/counter.py SOCKET

A transaction is a whole number to add, and then any text that makes it unique: `-5 order-17`.
The count never goes below zero. It is kept in memory, and rebuilt from the chain at each start.

The field numbers are those of CometBFT 0.38's `proto/tendermint/abci/types.proto`. A larger
application would generate its messages from that file.
"""

import os
import re
import sys
from collections import defaultdict
from contextlib import suppress
from hashlib import sha256
from io import BufferedIOBase, BytesIO
from pathlib import Path
from socketserver import BaseRequestHandler, ThreadingUnixStreamServer
from typing import Any

# The fields of a Request. A Response has the answer in the field one higher.
INFO, QUERY, CHECK_TX, COMMIT, PROCESS_PROPOSAL, FINALIZE_BLOCK = 3, 6, 8, 11, 17, 20
# The fields of the messages in them.
LAST_HEIGHT, APP_HASH = 4, 5
TX, TXS, HEIGHT, TX_RESULTS = 1, 1, 5, 2
CODE, DATA, LOG, VALUE, STATUS = 1, 2, 3, 7, 1
ACCEPT = 1
# Protocol buffers' kinds of field, and the mark on each byte of a varint but the last.
VARINT, BYTES, MORE = 0, 2, 0x80

TRANSACTION = re.compile(rb"(-?[0-9]{1,18})( .*)?")
Fields = dict[int, list[Any]]


class Counter:
    def __init__(self) -> None:
        # Each is a height and a count. A block's effects last only once it is committed.
        self.committed = self.finalized = (0, 0)

    def answer(self, call: int, request: Fields) -> bytes:
        height, count = self.committed
        if call == INFO:
            return field(LAST_HEIGHT, height) + field(APP_HASH, app_hash(count))
        if call == QUERY:
            return field(VALUE, b"%d" % count)
        if call == CHECK_TX and not TRANSACTION.fullmatch(b"".join(request[TX])):
            return failure("it does not begin with a number")
        if call == PROCESS_PROPOSAL:
            return field(STATUS, ACCEPT)
        if call == FINALIZE_BLOCK:
            return self.finalize(request[HEIGHT][0], request[TXS])
        if call == COMMIT:
            self.committed = self.finalized
        # For the rest, such as InitChain, Echo and Flush, an empty answer will do.
        return b""

    def finalize(self, height: int, transactions: list[bytes]) -> bytes:
        _, count = self.committed
        answer = bytearray()
        for transaction in transactions:
            # A faulty validator can skip CheckTx.
            parsed = TRANSACTION.fullmatch(transaction)
            if not parsed:
                result = failure("it does not begin with a number")
            elif count + int(parsed[1]) < 0:
                result = failure("the count would go below zero")
            else:
                count += int(parsed[1])
                result = field(DATA, b"%d" % count)
            answer += field(TX_RESULTS, result)
        self.finalized = (height, count)
        return bytes(answer) + field(APP_HASH, app_hash(count))


def app_hash(count: int) -> bytes:
    return sha256(b"%d" % count).digest()


def failure(reason: str) -> bytes:
    return field(CODE, 1) + field(LOG, reason.encode())


def varint(number: int) -> bytes:
    higher, low = divmod(number, MORE)
    return bytes([low | MORE]) + varint(higher) if higher else bytes([low])


def with_length(data: bytes) -> bytes:
    return varint(len(data)) + data


def field(number: int, value: int | bytes) -> bytes:
    if isinstance(value, int):
        return varint(number << 3 | VARINT) + varint(value)
    return varint(number << 3 | BYTES) + with_length(value)


def read_exactly(source: BufferedIOBase, length: int) -> bytes:
    data = source.read(length)
    if len(data) < length:
        raise EOFError
    return data


def read_varint(source: BufferedIOBase) -> int:
    has_more, low = divmod(read_exactly(source, 1)[0], MORE)
    return low + MORE * read_varint(source) if has_more else low


def read_with_length(source: BufferedIOBase) -> bytes:
    return read_exactly(source, read_varint(source))


def fields_of(message: bytes) -> Fields:
    source = BytesIO(message)
    fields: Fields = defaultdict(list)
    while source.tell() < len(message):
        number, kind = divmod(read_varint(source), 1 << 3)
        fields[number].append(read_varint(source) if kind == VARINT else read_with_length(source))
    return fields


def serve(socket: Path) -> None:
    counter = Counter()

    class Connection(BaseRequestHandler):
        def handle(self) -> None:
            with self.request.makefile("rb") as requests, suppress(EOFError, ConnectionError):
                while True:
                    [(call, [request])] = fields_of(read_with_length(requests)).items()
                    answer = counter.answer(call, fields_of(request))
                    self.request.sendall(with_length(field(call + 1, answer)))

    if socket.is_socket():
        socket.unlink()
    # ABCI has no authentication, so only this user may connect.
    os.umask(0o077)
    # A replica has four connections open at once.
    server = ThreadingUnixStreamServer(str(socket), Connection)
    server.daemon_threads = True
    server.serve_forever()


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    serve(Path(sys.argv[1]))
