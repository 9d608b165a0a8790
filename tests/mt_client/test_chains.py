"""Differential terminals against a real server, behind a link that does its worst."""

import contextlib
import json
from contextlib import closing

import httpx
import numpy as np
import pytest

from bs_server import fit
from common import InvalidInputError, generate_channels, normalized_se, observe, unit_power
from common.protocol.chain import LONGEST_CHAIN
from mt_client import Terminal, UnreachableError
from mt_client.connection import Connection
from tests.servers import WIDE_ARRAY, gmmfb, refusal

FAULTS = ["lose report", "lose answer", "repeat", "replay", "size", "rank", "model"]


class FaultyLink(Connection):
    """Loses or repeats the next report or its answer, and keeps all reports for replaying."""

    fault = None

    def __init__(self, url):
        super().__init__(url, retry_seconds=0)
        self.reports = []

    def _send(self, method, path, headers, **options):
        def send():
            return Connection._send(self, method, path, headers, **options)

        if "/feedback" not in path:
            return send()
        self.reports.append(send)
        if self.fault == "lose report":
            raise httpx.ReadTimeout("lost")
        answer = send()
        if self.fault == "lose answer":
            raise httpx.ReadTimeout("lost")
        return send() if self.fault == "repeat" else answer


def walker(slots, speed=3):
    layout = {"array": WIDE_ARRAY, "n_rx": 2, "subbands": 5, "slots": slots, "speeds": speed}
    return unit_power(generate_channels(1, np.random.default_rng(1), **layout).downlink)[0]


def covariances(precoders):
    return precoders @ precoders.conj().mT


@pytest.fixture(scope="module")
def model_files(nr_model, wide, tmp_path_factory):
    other = fit(
        wide[0][:500],
        bits=3,
        pilots=8,
        snr_db=[0, 10],
        array=WIDE_ARRAY,
        link="nr",
        refine="multi-user",
    )
    folder = tmp_path_factory.mktemp("chains")
    for number, model in enumerate((nr_model, other)):
        model.save(folder / f"{number}.npz")
    return {folder / "0.npz": nr_model, folder / "1.npz": other}


class Trial:
    """One terminal, and for each of its reports the precoders that it meant."""

    def __init__(self, server, model_files, rng, cell):
        self.server, self.rng, self.cell = server, rng, cell
        self.models = {
            server.operator.import_model(path)["id"]: model for path, model in model_files.items()
        }
        key = server.operator.activate(cell, next(iter(self.models)))["attach_key"]
        self.link = FaultyLink(server.url)
        self.terminal = Terminal(
            self.link, cell, 10, key, report_bytes=6, differential=True, predict=1
        )
        self.bands = iter(walker(1500))
        self.meant, self.of_indices = [], []

    def close(self):
        self.link.close()
        self.server.operator.delete("cells", self.cell, force=True)
        for model in self.models:
            self.server.operator.delete("models", model)

    def report(self, fault=None):
        terminal, model = self.terminal, self.models[self.terminal.gmm.model]
        body = terminal.encode(
            observe(next(self.bands), terminal.pilots, terminal.snr_db, self.rng)
        )
        meant = terminal.chain.after(body) if len(body) > 1 else body
        self.meant.append(covariances(model.subband_precoders(meant, terminal.snr_db)))
        self.of_indices += [
            covariances(model.subband_precoders(body[0], snr_db)) for snr_db in (0, 10)
        ]
        self.link.fault = fault
        with contextlib.suppress(UnreachableError):
            terminal.send(body)

    def serves(self, candidates):
        served = covariances(self.server.operator.precoder(self.terminal.id, subbands=True))
        return any(np.abs(served - candidate).max() < 1e-4 for candidate in candidates)

    def suffer(self, fault):
        if fault == "replay":  # A late, a repeated or a reordered report.
            self.rng.choice(self.link.reports[-self.rng.choice([3, 200]) :])()
        elif fault == "size":
            self.terminal.report_bytes = int(self.rng.choice([1, 3, 6, 6, 14, 128]))
        elif fault == "rank":
            self.terminal.set_snr(float(self.rng.choice([-8, 10])))
        elif fault == "model":
            self.server.operator.activate(self.cell, self.rng.choice(list(self.models)))
        elif fault == "kill":
            self.server.restart()
        else:
            self.report(fault)

    def run(self, faults, rounds):
        self.report()
        for _ in range(rounds):
            for fault in self.rng.choice([*faults, *[None] * 5], self.rng.integers(1, 7)):
                self.suffer(fault)
                if self.terminal.state()["index"] is not None:
                    assert self.serves(self.meant + self.of_indices)
            # At worst one report is refused, and the next is a fresh one.
            self.report()
            self.report()
            assert self.serves(self.meant[-1:])


@pytest.mark.filterwarnings("ignore::common.GmmFeedbackWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_two_ends_never_drift_apart(server, model_files, seed):
    with closing(Trial(server, model_files, np.random.default_rng(seed), "faults")) as trial:
        trial.run(FAULTS, rounds=60)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::common.GmmFeedbackWarning")
def test_nor_do_they_across_kill_9(start, model_files, rng):
    with closing(Trial(start(), model_files, rng, "faults")) as trial:
        trial.run([*FAULTS, "kill"], rounds=25)


def test_a_lost_report_does_not_end_the_chain_and_a_restart_keeps_its_precoder(
    start, model_files, rng
):
    with closing(Trial(server := start(), model_files, rng, "kept")) as trial:
        trial.bands = iter([walker(1)[0]] * 300)
        for fault in (None, None, "lose report", "lose report", None, "repeat"):
            trial.report(fault)
        assert trial.terminal.state()["chain_length"] == trial.terminal.chain.length == 4

        server.process.terminate()
        server.process.wait()
        server.restart()
        assert trial.serves(trial.meant[-1:])
        trial.report()
        assert "must send a fresh report" in trial.terminal.state()["warnings"][0]
        lengths = []
        for _ in range(2 * LONGEST_CHAIN):
            trial.report()
            lengths.append(trial.terminal.state()["chain_length"])
        assert lengths[0] == 1
        assert 4 < max(lengths) <= LONGEST_CHAIN


def test_the_terminal_notices_a_report_that_is_a_whole_round_of_numbers_late(
    server, model_files, rng
):
    with closing(Trial(server, model_files, rng, "round")) as trial:
        trial.bands = iter([walker(1)[0]] * 300)
        trial.report()
        for _ in range(256):
            trial.report()
        trial.link.reports[0]()  # A fresh one, with the number of the last.
        trial.report()
        trial.report()
        assert trial.serves(trial.meant[-1:])


def test_kinds_of_terminal_mix_in_a_cell_and_prediction_helps_a_car(server, model_files, rng):
    model = server.operator.import_model(next(iter(model_files)))["id"]
    key = server.operator.activate("mixed", model)["attach_key"]
    kinds = [{}, {"report_bytes": 26}, {"report_bytes": 26, "differential": True}]
    kinds.append(kinds[-1] | {"predict": 1})
    terminals = [Terminal(server.url, "mixed", 10, key, report_gain=True, **kind) for kind in kinds]
    track, served, nse = walker(40, speed=30), set(), np.zeros(len(kinds))
    for slot, band in enumerate(track[:-1]):
        observation = observe(band, terminals[0].pilots, 10, rng)
        for number, terminal in enumerate(terminals):
            terminal.report(observation)
            precoders = server.operator.precoder(terminal.id, subbands=True)
            nse[number] += normalized_se(track[None, slot + 1], precoders[None], 10)[0]
        served.update(server.operator.schedule("mixed")["terminals"])
    assert served == {terminal.id for terminal in terminals}
    assert nse[3] > 1.01 * max(nse[:3])

    with pytest.raises(InvalidInputError, match="differential=True"):
        terminals[1].send(terminals[2].last_body)
    too_short = server.http.post(f"/v1/terminals/{terminals[2].id}/feedback", content=b"\1\0")
    assert "at least 2 bytes" in refusal(too_short, 422)
    for slip, message in (({}, "give report_bytes"), ({"report_bytes": 2}, "give 3 to 128")):
        with pytest.raises(InvalidInputError, match=message):
            Terminal(server.url, "mixed", 10, key, differential=True, **slip)
    for terminal in terminals:
        terminal.close()
    server.operator.delete("cells", "mixed")
    server.operator.delete("models", model)


@pytest.mark.slow
def test_a_fleet_of_walkers_gains_from_differential_reports(start, model_files):
    server = start(token=None)
    server.operator.activate("default", server.operator.import_model(next(iter(model_files)))["id"])
    flags = (
        f"fleet --url {server.url} --terminals 20 --rate 5 --duration 4 --snr-db 10 --seed 1 --json"
    )
    flags += " --report-bytes 5 --speeds 1 --slots 20"
    refined, differential = (
        json.loads(gmmfb(*(flags + more).split()).stdout)
        for more in ("", " --differential --predict 1")
    )
    assert differential["errors"] == 0
    assert differential["mean_nse"] > refined["mean_nse"]
