"""Which source code is running."""

import hashlib
from functools import cache
from pathlib import Path

from ensemble import version


@cache
def code_version() -> str:
    """The release and a hash of its source, because two checkouts can share a release."""
    digest = hashlib.sha256()
    for path in sorted(Path(version.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{version.__version__}+{digest.hexdigest()[:8]}"
