"""Writing a file so that a crash or a full disk leaves the old one whole."""

import os
import uuid
from pathlib import Path

PARTIAL_SUFFIX = ".pmab-partial"


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    path = Path(path)
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with open(partial, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        reason = f"Cannot write {path}: {error.strerror}. Nothing that was saved before is lost"
        raise OSError(error.errno, reason) from None
    finally:
        if partial.exists():
            partial.unlink()
