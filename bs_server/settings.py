"""The base station's settings. Each is also the environment variable `GMMFB_<NAME>`."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt
from pydantic_settings import BaseSettings, SettingsConfigDict

from common.channels.variables import Limits


class ReadLimits(BaseSettings):
    """The limits on reading a channel file, which commands share with the server."""

    model_config = SettingsConfigDict(env_prefix="GMMFB_", env_ignore_empty=True)

    max_decoded_bytes: PositiveInt = 4 * 2**30
    max_antennas: PositiveInt = 512

    @property
    def limits(self) -> Limits:
        """The same, as the reader takes them."""
        return Limits(self.max_decoded_bytes, self.max_antennas)


class CacheLimits(BaseSettings):
    """The bound on the loaded models of one process, which a server's children read too."""

    model_config = SettingsConfigDict(env_prefix="GMMFB_", env_ignore_empty=True)

    max_cached_bytes: PositiveInt = 512 * 2**20


class Settings(ReadLimits, CacheLimits):
    """All of a base station's settings. `docs/operating.md` explains each."""

    host: str = "127.0.0.1"
    port: Annotated[NonNegativeInt, Field(le=65535)] = 8000
    data_dir: Path = Path("gmmfb-data")
    token: str | None = Field(None, repr=False)
    token_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    public_url: str | None = None
    scheduler: str | None = None
    scheduler_wait_seconds: NonNegativeInt = 0
    stop_with_stdin: bool = False
    warm_start: bool = True
    log_format: Literal["json", "text"] = "json"

    max_upload_bytes: PositiveInt = 2 * 2**30
    max_bits: Annotated[PositiveInt, Field(le=16)] = 12
    max_queued_fits: PositiveInt = 16
    max_queued_jobs: PositiveInt = 16
    max_queued_slots: PositiveInt = 256
    max_terminals: PositiveInt = 100_000
    parallel_fits: PositiveInt = 1
    terminal_idle_seconds: PositiveFloat = 3600
    drift_threshold: PositiveFloat = 0.12
