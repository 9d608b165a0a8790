"""Damage is told, and `gmmfb check` and `gmmfb import` mend what can be mended."""

import shutil

import numpy as np
import pytest

from bs_server import FeedbackModel
from tests.servers import TOKEN, Server, eventually, gmmfb, refusal


@pytest.fixture
def folder(stock, tmp_path):
    return shutil.copytree(stock.folder, tmp_path / "data")


def scribble(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 3 : len(content) // 2] = b"\xa5" * (
        len(content) // 2 - len(content) // 3
    )
    path.write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [lambda path: path.unlink(), lambda path: path.write_bytes(b""), scribble],
    ids=["gone", "empty", "scribbled"],
)
@pytest.mark.slow
def test_a_lost_database_is_refused_and_rebuilt(folder, stock, tmp_path, damage):
    damage(folder / "station.sqlite")
    assert "gmmfb check" in gmmfb("serve", "--port", 0, "--data-dir", folder, status=1).stderr
    assert "1 datasets, 2 models" in gmmfb("check", "--data-dir", folder).stdout
    server = Server(tmp_path / "again", folder)
    try:
        assert server.operator.activate("main", stock.tuned)["model"] == stock.tuned
        assert server.operator.get("datasets", stock.dataset)["samples"] == 2000
    finally:
        server.close()


def test_orphans_are_set_aside_and_damaged_files_named(folder, stock):
    (orphan := folder / "models/0123456789abcdef.npz").write_bytes(b"left over")
    assert "to do: models/0123" in gmmfb("check", folder, "--dry-run", status=1).stdout
    assert orphan.exists()
    scribble(folder / f"models/{stock.gmm}.npz")
    assert f"damaged: the stored file models/{stock.gmm}" in gmmfb("check", folder, status=1).stdout
    assert not orphan.exists()
    assert [path.read_bytes() for path in folder.glob("lost+found/*")] == [b"left over"]


@pytest.mark.slow
def test_a_damaged_model_is_marked_logged_and_counted_until_it_is_restored(start, stock):
    server = start()
    scribble(path := server.data / f"models/{stock.tuned}.npz")
    eventually(lambda: server.operator.get("models", stock.tuned)["status"] == "damaged")
    assert 'gmmfb_models{status="damaged"} 1.0' in server.http.get("/metrics").text
    assert [one["model"] for one in server.events() if one["event"] == "model damaged"] == [
        stock.tuned
    ]
    shutil.copy(stock.folder / "models" / path.name, path)
    assert server.operator.gmm(stock.tuned).bits == 3
    assert server.operator.get("models", stock.tuned)["status"] == "ready"


def test_a_model_moves_between_the_library_and_base_stations(server, model, tmp_path):
    model.save(saved := tmp_path / "mine.npz")
    new = gmmfb("import", saved, GMMFB_URL=server.url, GMMFB_TOKEN=TOKEN).stdout.strip()
    assert server.operator.gmm(new).model == new
    server.operator.export_model(new, tmp_path / "back.npz")
    assert (FeedbackModel.load(tmp_path / "back.npz").codebooks == model.codebooks).all()
    np.savez(saved, **model.to_arrays() | {"codebooks": model.codebooks[:, :3]})
    assert "the upload is damaged" in refusal(
        server.http.post("/v1/models/import", content=saved.read_bytes()), 422
    )
