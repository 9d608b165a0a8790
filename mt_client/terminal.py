"""A terminal on HTTP: attach, download the GMM, report indices, follow the cell to new models."""

import contextlib
import os
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from common.errors import GmmFeedbackError, InvalidInputError, warn
from common.gmm.kronecker import Gmm
from common.mimo.pilots import noise_variance
from common.mimo.predictor import check_ahead
from common.protocol.chain import Chain, DifferentialBody, coded_size
from common.protocol.headers import CHAIN_HEADER, IDEMPOTENCY_HEADER, MODEL_HEADER
from common.protocol.index import further_size, index_size
from common.refine.refinement import Refinement
from common.types import Complex
from mt_client.cache import fetch
from mt_client.connection import Connection, RefusedError, UnreachableError, segment
from mt_client.reporter import Cadence, Reporter, ReportOptions

# The answers to a terminal that has expired: with a token, and on an open server.
_GONE = (401, 404)


class Terminal:
    """An attached terminal. Use it from one thread at a time.

    Read `pilots` anew before each observation: they change when the cell moves to another model.
    A terminal that has expired attaches again by itself, under a new `id`.

    Args:
        url: the base station's address.
        cell: the name of the cell to attach to.
        snr_db: the SNR of a channel with mean |h|^2 = 1, in dB. Among near and far terminals it is
            this terminal's own; see `common.at_own_snrs`.
        attach_key: the cell's key; not needed on an open loopback server.
        report_bytes: the size of a report's whole body, up to 128; by default the index alone. More
            needs a model with a refinement. It is an attribute, and may change at any time.
        report_gain: also send the terminal's gain, in 5 bits, for the scheduler.
        differential: let each report describe only what has changed since the last one that
            arrived. It needs `report_bytes`.
        predict: the slots from an observation to the first use of its report. The report then
            describes the predicted channel, in the middle of the slots in which it is used. Give
            `report` an observation in every slot then. It needs `report_bytes`.
        report_period: `report` takes an observation in every slot, and sends in one of so many.
        report_turn: the number of a slot in which it sends. Give a cell's terminals different ones.
        pilot_period: the slots from one burst of pilots to the next. Call `report` only in slots
            with a burst. `report_period` must be a multiple of it, and is by default the same.
        pilot_density: 1, or 0.5 if the pilots have half the energy, and so twice the noise.
        combining: describe the channel behind the terminal's combiner, which may raise the rate of
            shared slots. It needs `report_bytes`, and a `multi-user` refinement.
        cache_dir: keep GMMs on disk there; by default they are kept for this process only.
        retry_seconds: how long to keep trying while the base station is away.
        ca_file: the authority of the base station's certificate; by default `GMMFB_CA_FILE`.
    """

    def __init__(
        self,
        url: str | Connection,
        cell: str,
        snr_db: float,
        attach_key: str | None = None,
        *,
        report_bytes: int | None = None,
        report_gain: bool = False,
        differential: bool = False,
        predict: int = 0,
        report_period: int = 1,
        report_turn: int = 0,
        pilot_period: int = 1,
        pilot_density: float = 1.0,
        combining: bool = False,
        cache_dir: str | os.PathLike[str] | None = None,
        retry_seconds: float = 30,
        ca_file: str | None = None,
    ) -> None:
        noise_variance(snr_db)
        self._cadence = Cadence.of(report_period, report_turn, pilot_period)
        if pilot_density not in (1, 0.5):
            raise InvalidInputError(f"pilot_density is {pilot_density!r}; give 1 or 0.5")
        check_ahead(predict)
        self._ahead = self._cadence.middle(predict) if predict else 0
        check_ahead(self._ahead)
        self._options = ReportOptions(
            self._ahead / pilot_period, bool(differential), bool(combining), pilot_density
        )
        self._pilot_period = pilot_period
        self._next_slot = report_turn % pilot_period
        if (differential or predict or combining) and report_bytes is None:
            raise InvalidInputError(
                "differential, predict and combining are for reports that are longer than the "
                "index; give report_bytes, such as 14"
            )
        self._differential = bool(differential)
        self._owns_connection = isinstance(url, str)
        self._connection = Connection(url, retry_seconds, ca_file) if isinstance(url, str) else url
        self._cell = cell
        self._attach_key = attach_key
        self._snr_db = float(snr_db)
        self._cache_dir = Path(cache_dir) if cache_dir else None
        self.report_bytes = report_bytes
        self.report_gain = report_gain
        self.last_body = b""
        self._refinements: dict[str, Refinement | None] = {}
        model = self._attach()
        try:
            self._reporter = self._reporter_for(model)
            if further_size(report_bytes, self.gmm.bits):
                self._refinement()
                if differential:
                    coded_size(report_bytes, self.gmm.bits)
        except GmmFeedbackError:
            self.close()
            raise

    @property
    def gmm(self) -> Gmm:
        """The GMM that the next report is encoded with."""
        return self._reporter.gmm

    @property
    def pilots(self) -> Complex:
        """(n_tx, n_p): the pilots that the next observation must be of."""
        return self.gmm.pilots

    @property
    def snr_db(self) -> float:
        """The SNR that reports are encoded for, in dB. `set_snr` changes it."""
        return self._snr_db

    @property
    def subbands(self) -> int | None:
        """The subbands that its longer reports describe; None if it has sent only indices."""
        refinement = self._refinements.get(self.gmm.model)
        return refinement.shape[0] if refinement else None

    @property
    def chain(self) -> Chain:
        """The differential reports that the base station is known to hold."""
        return self._reporter.chain

    def _attach(self) -> str:
        """Attach under a new id and token, and return the cell's model."""
        path = f"/v1/cells/{segment(self._cell)}/terminals"
        body: dict[str, float | bool] = {"snr_db": self._snr_db}
        # An earlier release refuses the key, and so cannot misread a report.
        if self._differential:
            body["differential"] = True
        # A retry then finds the same terminal.
        idempotency = {IDEMPOTENCY_HEADER: secrets.token_hex(16)}
        answer = self._connection.request(
            "POST", path, self._attach_key, json=body, headers=idempotency
        ).json()
        for doubt in answer.get("warnings", ()):
            warn(doubt)
        self.id: str = answer["id"]
        self._token: str = answer["token"]
        return str(answer["model"])

    def _reporter_for(self, model: str) -> Reporter:
        gmm = fetch(self._connection, model, "gmm", self._token, self._cache_dir)
        return Reporter(gmm, self._snr_db, self._options)

    def _download(self, model: str) -> None:
        """Start again under another model."""
        before = self.chain
        self._reporter = self._reporter_for(model)
        # The numbers go on, so that a late report cannot fit.
        self._reporter.chain = self.chain._replace(
            number=before.number, unanswered=before.unanswered
        )

    def _refinement(self) -> Refinement | None:
        """Return the model's refinement, downloaded on first use.

        It is None if the cell has moved to a model without one.
        """
        model = self.gmm.model
        if model in self._refinements:
            return self._refinements[model]

        def download() -> Refinement:
            return fetch(self._connection, model, "refinement", self._token, self._cache_dir)

        try:
            refinement = self._authorised(download)
        except RefusedError as error:
            if error.status != 404:
                raise
            if not self._refinements:  # It never had one, so the caller asked for too much.
                raise InvalidInputError(error.detail) from error
            refinement = None
            warn(f"the cell moved to model {model}, which has no refinement; sending indices")
        self._refinements = {model: refinement}
        return refinement

    def _authorised(self, send: Callable[[], Any], gone: tuple[int, ...] = (401,)) -> Any:
        """Call `send`. If its answer says that this terminal is `gone`, attach and retry."""
        try:
            return send()
        except RefusedError as error:
            if error.status not in gone:
                raise
        self._attach()
        return send()

    def _request(self, method: str, tail: str = "", **options: Any) -> Any:
        def send() -> Any:
            path = f"/v1/terminals/{self.id}{tail}"
            return self._connection.request(method, path, self._token, **options)

        return self._authorised(send, _GONE)

    def _reporter_of(self, report_bytes: int | None) -> Reporter:
        """Return the reporter, with the refinement if it needs that for reports of this size."""
        if further_size(report_bytes, self.gmm.bits) or self._ahead:
            self._reporter.refinement = self._refinement()
        return self._reporter

    def encode(self, observation: Complex, report_bytes: int | None = None) -> bytes:
        """Encode an observation without sending it. A predictor counts it as the next slot.

        Args:
            observation: `Y = H @ pilots + N`, (n_rx, n_p) or (subbands, n_rx, n_p).
            report_bytes: the size of this body; by default the terminal's.

        Returns:
            The body that `report` would send.
        """
        size = self.report_bytes if report_bytes is None else report_bytes
        return self._reporter_of(size).encode(observation, size)

    def report(
        self, observation: Complex, report_bytes: int | None = None, *, slot: int | None = None
    ) -> int | None:
        """Take one slot's observation. If a report is due, encode it and send it.

        Args:
            observation: `Y = H @ pilots + N`, (n_rx, n_p) or (subbands, n_rx, n_p).
            report_bytes: the size of this body; by default the terminal's.
            slot: the slot's number, from which the scheduler knows the report's age. By default
                the calls are counted, and no number is sent.

        Returns:
            The index that was sent; None in a slot that a `report_period` leaves out.
        """
        number = self._next_slot if slot is None else slot
        if (number - self._cadence.turn) % self._pilot_period:
            raise InvalidInputError(
                f"slot {number} has no pilots, whose period is {self._pilot_period}; call "
                "report only in slots with pilots, and let report_turn be one of them"
            )
        self._next_slot = number + self._pilot_period
        if not self._cadence.is_due(number):
            self._reporter_of(self.report_bytes).watch(observation)
            return None
        body = self.encode(observation, report_bytes)
        index = int.from_bytes(body[: index_size(self.gmm.bits)], "big")
        self.send(body, self._reporter.gain(observation) if self.report_gain else None, slot=slot)
        return index

    def _chain_after(self, before: Chain, body: bytes, check: str | None) -> Chain:
        """Build on a report from now on, if the answer's `check` shows that both ends agree."""
        after = before.closed() if check is None else before.after(body)
        if not after.is_open or after.check != check:
            return self.chain.closed()
        if after.record == before.record:  # It was the last report once more.
            return before
        if after.number == before.next_number:
            return after
        return self.chain.closed()  # It was an old report, whose number must not come again.

    def send(self, body: bytes, gain: int | None = None, *, slot: int | None = None) -> None:
        """Send a report that is already encoded.

        Args:
            body: encoded under the present `gmm`.
            gain: a level from 0 to 31 for the scheduler, as from `Encoder.gain`.
            slot: the number of the slot that it was made in.
        """
        if isinstance(body, DifferentialBody) and not self._differential:
            raise InvalidInputError(
                "the base station would misread a differential report from this terminal; attach "
                "with differential=True"
            )
        gmm = self.gmm
        options = {"gain": gain, "slot": slot}
        query = "&".join(f"{name}={value}" for name, value in options.items() if value is not None)
        tail = f"/feedback?{query}" if query else "/feedback"
        headers = {MODEL_HEADER: gmm.model}
        self.last_body = body
        # Until its answer comes, a report counts as lost.
        before = self.chain
        self._reporter.chain = before.after_loss()
        try:
            answer = self._request("POST", tail, content=body, headers=headers)
        except RefusedError as error:
            if error.status == 409:  # Our model is gone. The next observation will fit again.
                self._download(self.state()["model"])
            raise
        self._reporter.chain = self._chain_after(before, body, answer.headers.get(CHAIN_HEADER))
        if (active := answer.headers.get(MODEL_HEADER, gmm.model)) != gmm.model:
            # This report has arrived. If the download fails, the next answer prompts another.
            with contextlib.suppress(RefusedError, UnreachableError):
                self._download(active)

    def forget(self) -> None:
        """Estimate and predict without the observations so far, after a gap or a jump."""
        self._reporter.forget()

    def set_snr(self, snr_db: float) -> None:
        """Encode for a new SNR, and have the base station use the codebook nearest to it.

        Args:
            snr_db: in dB.
        """
        noise_variance(snr_db)  # Refuses one that is out of range.
        self._request("PATCH", json={"snr_db": float(snr_db)})
        self._snr_db = float(snr_db)
        self._reporter.set_snr(self._snr_db)

    def state(self) -> dict[str, Any]:
        """Return what the base station has recorded: `model`, `index`, `reports` and more."""
        return dict(self._request("GET").json())

    def close(self, detach: bool = True) -> None:
        """Close the terminal's connection.

        Args:
            detach: also detach. Otherwise the base station keeps the terminal until it expires.
        """
        if detach:
            with contextlib.suppress(GmmFeedbackError):
                path = f"/v1/terminals/{self.id}"
                self._connection.request("DELETE", path, self._token, retry_seconds=0)
        if self._owns_connection:
            self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
