"""Generates `suprabft.v1.chain_pb2` from the project's `chain.proto`, at each build."""

import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Messages(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root)
        protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{root.parent / 'proto'}"]
        outputs = [f"--python_out={root}", f"--pyi_out={root}"]
        subprocess.run([*protoc, *outputs, "suprabft/v1/chain.proto"], check=True)
        (root / "suprabft/v1/__init__.py").touch()
        # protoc's own stubs are not strictly typed.
        stubs = root / "suprabft/v1/chain_pb2.pyi"
        stubs.write_text("# mypy: ignore-errors\n" + stubs.read_text())
