"""The client of a suprabft chain.

It fails over between replicas, retries safely and, given the genesis file, trusts no receipt,
outcome, block or change without its proof.

    with Client(["http://127.0.0.1:7100", "http://127.0.0.1:7103"], Genesis.read(path)) as client:
        receipt = client.submit(b"hello")
        client.kv.put("colour", "blue")
"""

from suprabft import kv
from suprabft._client import Client
from suprabft._errors import (
    Error,
    Failed,
    InvalidProof,
    Lied,
    NotFound,
    Pruned,
    Refused,
    Restarted,
    Setup,
    TimedOut,
    Unreachable,
)
from suprabft._genesis import Genesis
from suprabft._proof_file import Proven, verify
from suprabft._results import Block, Outcome, Receipt, Status, Transaction

__all__ = [
    "Block",
    "Client",
    "Error",
    "Failed",
    "Genesis",
    "InvalidProof",
    "Lied",
    "NotFound",
    "Outcome",
    "Proven",
    "Pruned",
    "Receipt",
    "Refused",
    "Restarted",
    "Setup",
    "Status",
    "TimedOut",
    "Transaction",
    "Unreachable",
    "kv",
    "verify",
]
