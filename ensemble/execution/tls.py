"""A throw-away certificate that the driver and its workers share."""

from pathlib import Path

from distributed.security import Security


def new_certificate() -> tuple[str, str]:
    made = Security.temporary()
    return made.tls_ca_file, made.tls_client_key


def write_certificate(folder: Path, certificate: str, key: str) -> dict[str, str]:
    """Into a private folder. Gives the files as Dask's configuration names them."""
    (folder / "certificate.pem").write_text(certificate)
    (folder / "key.pem").touch(mode=0o600)
    (folder / "key.pem").write_text(key)
    files = {"ca-file": "certificate.pem"}
    for role in ("scheduler", "worker", "client"):
        files |= {f"{role}.cert": "certificate.pem", f"{role}.key": "key.pem"}
    return {f"distributed.comm.tls.{name}": str(folder / file) for name, file in files.items()}
