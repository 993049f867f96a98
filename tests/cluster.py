"""A local cluster, as the command line runs it."""

import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import suprabft

BINARY = "target/release/suprabft"
# Only a test that is failing ever waits this long.
LIMIT = 60


@dataclass
class Cluster:
    folder: Path

    def text(self, *args: str, stdin: str = "", variables: dict[str, str] | None = None) -> str:
        command = [BINARY, *args, "--json", "--dir", str(self.folder)]
        env = os.environ | (variables or {})
        return subprocess.check_output(command, input=stdin, env=env, text=True, timeout=LIMIT)

    def run(self, *args: str, stdin: str = "", variables: dict[str, str] | None = None) -> Any:
        """Returns the last line of the output."""
        return json.loads(self.text(*args, stdin=stdin, variables=variables).splitlines()[-1])

    def node(self, field: str) -> str:
        return str(self.run("cluster", "status")["nodes"][0][field])

    def endpoints(self) -> list[str]:
        return [node["endpoint"] for node in self.run("cluster", "status")["nodes"]]

    def configure(self, node: int, settings: str) -> None:
        """Restarts one replica with more settings."""
        config = self.folder / f"node-{node}" / "config.toml"
        self.run("cluster", "kill", str(node))
        config.write_text(f"{settings}\n{config.read_text()}")
        self.run("cluster", "start", str(node))

    def genesis(self) -> suprabft.Genesis:
        return suprabft.Genesis.read(self.folder / "genesis.toml")

    def client(self, timeout: float = LIMIT) -> suprabft.Client:
        return suprabft.Client(self.endpoints(), self.genesis(), timeout=timeout)
