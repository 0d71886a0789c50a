"""Names the code that this process runs, which an upgrade may change on disk at any time."""

import hashlib
import secrets
import sys
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parent


def _checksum(path: Path) -> bytes:
    try:
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).digest()
    except OSError:  # an upgrade has removed it
        return b""


_AT_IMPORT = {path: _checksum(path) for path in sorted(_PACKAGE.rglob("*.py"), key=Path.as_posix)}
_DIGEST = hashlib.sha256(b"".join(_AT_IMPORT.values())).hexdigest()[:16]
_MIXED = f"mixed-{secrets.token_hex(5)}"


def source_digest() -> str:
    """Of all modules. Those imported on demand may be an upgrade's, and then no other process shares it."""
    loaded = [module for name, module in sys.modules.copy().items() if name.startswith("glrsim.")]
    return _DIGEST if all(_is_unchanged(module.__file__) for module in loaded) else _MIXED


@cache
def _is_unchanged(file: str) -> bool:
    return _checksum(Path(file)) == _AT_IMPORT.get(Path(file))
