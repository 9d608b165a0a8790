"""The page in real Chromium."""

import os
import re
import shutil
import signal

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.servers import TOKEN, gmmfb

BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
MARKUP = "<img src=x onerror=alert(1)>.npy"
pytestmark = pytest.mark.skipif(not BROWSER, reason="Chromium is not installed")
expect.set_options(timeout=90_000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER)
        page, faults = browser.new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda r: "//127.0.0.1:" in r.url or faults.append(r.url))
        yield page
        browser.close()
    assert not faults


@pytest.mark.slow
def test_from_the_token_to_a_live_cell(page, start, uplink_file):
    server = start(empty=True)
    page.goto(server.url)
    page.fill("#token", "wrong")
    page.press("#token", "Enter")
    expect(page.locator("#sign-in-error")).to_contain_text("not the operator's token")
    page.fill("#token", TOKEN)
    page.press("#token", "Enter")

    page.fill("[name=axes]", "<b>,bs,mt")
    file = {"name": MARKUP, "mimeType": "text/plain", "buffer": uplink_file.read_bytes()}
    page.set_input_files("#file", file)
    expect(page.locator("#upload-error")).to_contain_text("unknown axis '<b>'")
    page.fill("[name=axes]", "")
    page.click("#upload-again")
    expect(page.locator("#datasets strong")).to_have_text(MARKUP)
    expect(page.locator("#datasets")).to_contain_text("read as sample,mt,bs")
    assert page.locator("img, b").count() == 0

    page.fill("#fit [name=array]", "4x2")
    page.fill("[name=bits]", "3")
    page.get_by_role("button", name="Fit", exact=True).click()
    expect(page.locator("#models")).to_contain_text("% of capacity")
    expect(page.locator("#beams button")).to_have_count(8)

    terminal = server.attach("default")
    for index in (5, 5, 5, 2):
        server.report(terminal, bytes([index]))
    expect(page.locator("#terminals")).to_have_text("1")
    expect(page.locator("#reports")).to_have_text("4")
    expect(page.locator("#use rect title").nth(5)).to_contain_text("5: 75%")
    expect(page.locator("#served")).to_contain_text("T1")
    first = page.get_attribute("#beam .lobe", "points")
    page.get_by_label("Entry 5").click()
    expect(page.locator("#beam .lobe")).not_to_have_attribute("points", first)


@pytest.mark.slow
def test_what_an_operator_looks_for_on_a_phone(page, start, stock):
    server = start(token=None)
    page.set_viewport_size({"width": 380, "height": 800})
    page.on("dialog", lambda dialog: dialog.accept())
    page.goto(server.url)
    row = page.locator(f"#model-{stock.gmm}")
    expect(row).to_contain_text("array 4x2")
    expect(row).to_contain_text("from uplink.npy")
    expect(page.locator("#use text").first).to_be_visible()
    assert page.locator("#use text").first.bounding_box()["height"] > 10
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    page.click("#show-key")
    expect(page.get_by_text(stock.attach_key)).to_be_visible()
    with page.expect_download() as download:
        row.get_by_role("button", name="GMM .mat").click()
    assert download.value.path().read_bytes().startswith(b"MATLAB")
    page.fill("#cell-name", "a/b")
    row.get_by_role("button", name="Activate in a/b").click()
    expect(page.locator("#model-error")).to_contain_text("cannot name a cell")
    server.attach(snr_db=40)
    expect(page.locator("#cell-warnings")).to_contain_text("far from the model's")
    page.click("#delete-cell")
    expect(page.locator("#no-cell")).to_be_visible()

    page.fill("#cell-name", "")
    page.fill("[name=bits]", "1")
    page.get_by_role("button", name="Fit", exact=True).click()
    expect(page.locator("#models .warning").first).to_contain_text("it fits “Array”: 4x2")
    assert server.operator.list("cells") == []


@pytest.mark.slow
def test_a_dropped_file_is_read(page, start):
    page.goto(start(empty=True, token=None).url)
    transfer = page.evaluate_handle(
        """() => {
            const transfer = new DataTransfer();
            transfer.items.add(new File(["1+2i,3-1i\\n2+1i,0.5+1i\\n"], "two.csv"));
            return transfer;
        }"""
    )
    page.dispatch_event("#drop", "drop", {"dataTransfer": transfer})
    expect(page.locator("#datasets")).to_contain_text("2 terminals")


@pytest.mark.slow
def test_cells_at_a_glance_and_one_over_time(page, start, stock):
    server = start(token=None)
    server.operator.activate("second", stock.gmm)
    terminals = [server.attach("second") for _ in range(3)]
    page.set_viewport_size({"width": 380, "height": 800})
    page.goto(server.url)
    page.get_by_role("button", name="second", exact=True).click()
    expect(page.locator("#cells tr[aria-current=true] .terminals")).to_have_text("3")
    for _ in range(8):
        for index, terminal in enumerate(terminals):
            server.report(terminal, bytes([5 * index]))
        server.operator.schedule("second")
    expect(page.locator("#history")).to_contain_text("slots 1 to 8")
    expect(page.locator("#history")).to_contain_text("T3")
    expect(page.locator("#history .cost title").last).to_have_text("12")
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_the_api_page_renders_offline(page, server):
    page.goto(f"{server.url}/docs")
    expect(page.get_by_text("Report an index")).to_be_visible()


PHONE = {"width": 380, "height": 700}


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


@pytest.mark.slow
def test_a_newcomers_first_model(page, start, tmp_path):
    server = start(empty=True, token=None)
    page.set_viewport_size(PHONE)
    page.goto(server.url)
    expect(page.locator("#no-dataset")).to_contain_text("gmmfb generate --samples 2000")
    gmmfb("generate", "--samples", 2000, "--out", tmp_path / "channels.npz")
    page.set_input_files("#file", tmp_path / "channels.npz")
    expect(page.locator("#datasets")).to_contain_text("array 8x4")

    page.fill("[name=snr_db]", "500")
    button(page, "Fit").click()
    expect(page.locator("#model-error")).to_have_text(re.compile(r"“SNRs \(dB\)” is out of range"))
    expect(page.locator("#model-error")).to_be_in_viewport()
    page.fill("[name=snr_db]", "0")
    expect(page.locator("#model-error")).to_be_hidden()

    page.fill("[name=bits]", "3")
    page.fill("#fit [name=array]", "32x1")
    button(page, "Fit").dblclick(delay=80)
    expect(page.locator("#models .warning").last).to_contain_text("is worse than no feedback")
    expect(page.locator("#models .warning").last).to_contain_text("“Scheme”: trained for rate")
    expect(page.locator("#models li")).to_have_count(1)
    expect(page.locator("#cell-name")).to_have_value("")
    expect(page.locator("#no-terminal")).to_contain_text("gmmfb fleet --url")


@pytest.mark.slow
def test_options_belong_to_one_file_and_readings_differ(page, start, uplink, tmp_path):
    page.goto(start(empty=True, token=None).url)
    np.save(tmp_path / "a.npy", uplink.swapaxes(1, 2))
    np.save(tmp_path / "b.npy", uplink)
    page.fill("[name=axes]", "sample,bs,mt")
    page.set_input_files("#file", tmp_path / "a.npy")
    expect(page.locator("#datasets li")).to_have_count(1)
    page.fill("[name=axes]", "sample,bs")
    page.click("#upload-again")
    expect(page.locator("#upload-error")).to_contain_text("set “Axes”: sample,bs,mt")
    page.set_input_files("#file", tmp_path / "b.npy")
    expect(page.locator("#datasets li").first).to_contain_text("read as sample,mt,bs")
    expect(page.locator("#upload-error")).to_be_hidden()

    page.select_option("[name=normalize]", "sample")
    page.dblclick("#upload-again", delay=80)
    expect(page.locator("#datasets li").first).to_contain_text("each terminal at unit power")
    page.wait_for_timeout(1500)
    assert len(set(page.locator("[name=dataset] option").all_inner_texts())) == 3


@pytest.mark.slow
def test_it_asks_before_harm_and_refuses_beside_the_control(page, start, stock):
    server = start(token=None)
    server.attach()
    questions = []

    def answer(dialog):
        questions.append(dialog.message)
        dialog.accept() if dialog.message.startswith("Delete") else dialog.dismiss()

    page.on("dialog", answer)
    page.set_viewport_size(PHONE)
    page.goto(server.url)
    button(page.locator(f"#model-{stock.tuned}"), "Activate in main").click()
    page.fill("#cell-name", "main")
    button(page, "Fit").click()
    row = page.locator(f"#model-{stock.gmm}")
    button(row, "Delete").click()
    expect(row.locator("#model-error")).to_contain_text("in use by cell main")
    expect(row.locator("#model-error")).to_be_in_viewport()
    assert sum("which has 1 terminal" in question for question in questions) == 2
    assert server.operator.get("cells", "main")["model"] == stock.gmm

    # The list changes under the keyboard's focus, and the refusal is no longer true.
    button(row, "GMM .mat").focus()
    server.operator.activate("main", stock.tuned)
    expect(page.locator("#model-error")).to_be_hidden()
    fit = server.running_fit(stock.dataset)
    expect(button(page, "Cancel")).to_be_visible()
    expect(button(row, "GMM .mat")).to_be_focused()
    with page.expect_event("dialog"):
        button(page, "Cancel").click()
    assert server.operator.get("models", fit)["status"] != "cancelled"


@pytest.mark.slow
def test_a_hung_server_and_a_damaged_model_do_not_look_live(page, start, stock):
    server = start(token=None)
    name = "x" * 64
    server.operator.activate(name, stock.tuned)
    server.report(server.attach(), b"\x01")
    page.set_viewport_size(PHONE)
    page.goto(server.url)
    expect(page.locator("#served")).to_contain_text("T1")
    expect(page.get_by_text("Fit again if it stays above 0.12")).to_be_visible()

    os.kill(server.process.pid, signal.SIGSTOP)
    try:
        expect(page.locator("#connection")).to_contain_text("does not answer")
        expect(page.locator("#terminals")).to_have_text("–")  # noqa: RUF001
    finally:
        os.kill(server.process.pid, signal.SIGCONT)
    expect(page.locator("#terminals")).to_have_text("1")
    expect(page.locator("#connection")).to_be_hidden()

    (server.data / f"models/{stock.tuned}.npz").write_bytes(b"gone")
    expect(page.locator("#cells")).to_contain_text("damaged")
    page.select_option("#cell", name)
    expect(page.locator("#cell-fault")).to_contain_text("is damaged")
    expect(page.locator("#served")).to_be_hidden()
    expect(page.locator("#beams")).to_be_hidden()
    expect(page.locator("#cell-rate")).not_to_contain_text(".")
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    page.reload()
    expect(page.locator("#cell")).to_have_value(name)


@pytest.mark.slow
def test_the_figures_are_of_the_last_seconds_and_of_live_terminals(page, start, nr_model, tmp_path):
    server = start(empty=True, token=None)
    nr_model.save(tmp_path / "nr.npz")
    first, second = (server.operator.import_model(tmp_path / "nr.npz")["id"] for _ in range(2))
    server.operator.activate("main", first)
    page.goto(server.url)

    def serve(terminals, slots):
        acks = {}
        for _ in range(slots):
            for index, terminal in enumerate(terminals):
                server.report(terminal, bytes([index % 8]))
            slot = server.http.post("/v1/cells/main/schedule?format=json", json={"acks": acks})
            acks = dict.fromkeys(slot.json()["terminals"], True)

    crowd = [server.attach(snr_db=10) for _ in range(20)]
    serve(crowd, 30)
    for terminal in crowd:
        server.operator.delete("terminals", terminal["id"])
    late = server.attach(snr_db=10)
    serve([late], 150)  # The crowd keeps its rows until its slots have left the chart.
    while not page.locator("#delivered").is_visible():
        serve([late], 2)
        page.wait_for_timeout(300)
    expect(page.locator("#slot-title")).to_contain_text("means over the last 3 s under this model")
    expect(page.locator("#history")).to_contain_text("T21")
    expect(page.locator("#history")).to_contain_text("bit/s/Hz expected")

    server.operator.activate("main", second)
    expect(page.locator("#history")).to_be_hidden()
    expect(page.locator("#delivered")).to_be_hidden()


BLANK = "–"  # noqa: RUF001


@pytest.mark.slow
def test_figures_blank_when_the_scheduler_hangs(page, start):
    server = start(token=None)
    terminal = server.attach()
    page.goto(server.url)
    while page.inner_text("#cell-bits") in ("", BLANK):
        server.report(terminal, b"\x01")
        server.operator.schedule("main")
        page.wait_for_timeout(200)
    workers = server.workers()
    for worker in workers:
        worker.suspend()
    try:
        expect(page.locator("#cell-bits")).to_have_text(BLANK, timeout=10_000)
        expect(page.locator("#cell-rate")).to_have_text(BLANK, timeout=10_000)
    finally:
        for worker in workers:
            worker.resume()


@pytest.mark.slow
def test_a_dead_server_shows_each_cells_own_record_and_still_locks(page, start, stock):
    server = start()
    key = server.operator.activate("second", stock.tuned)["attach_key"]
    page.goto(server.url)
    page.fill("#token", TOKEN)
    page.press("#token", "Enter")
    expect(page.locator("#beams")).to_be_visible()
    server.kill()
    expect(page.locator("#connection")).to_contain_text("does not answer")
    page.select_option("#cell", "second")
    expect(page.locator("#cell-model")).to_contain_text(stock.tuned)
    expect(page.locator("#attach-key")).to_have_text(key)
    expect(page.locator("#beams")).to_be_hidden()
    page.click("#sign-out")
    expect(page.locator("main")).to_be_hidden(timeout=2000)


@pytest.mark.slow
def test_no_model_is_replaced_unasked(page, start, stock):
    server = start(token=None)
    page.goto(server.url)
    row = page.locator(f"#model-{stock.tuned}")
    with page.expect_event("dialog") as asked:
        page.once("dialog", lambda dialog: dialog.dismiss())
        button(row, "Activate in main").click()
    assert "Replace the model of cell main" in asked.value.message
    assert server.operator.get("cells", "main")["model"] == stock.gmm

    page.fill("#cell-name", "new")
    button(row, "Activate in new").click()
    expect(page.locator("#cell-name")).to_have_value("")
    server.running_fit(stock.dataset, cell="new")
    expect(page.locator("#models")).to_contain_text("then serves in cell new")


@pytest.mark.slow
def test_an_uploads_outcome_stays_in_sight(page, start, uplink, tmp_path):
    page.set_viewport_size(PHONE)
    page.goto(start(token=None).url)
    np.savez(tmp_path / "both.npz", H_ul=uplink, H_dl=uplink[:100])
    page.fill("[name=variable]", "H_dl")
    page.route("**/v1/datasets?variable*", lambda route: route.abort(), times=1)
    page.set_input_files("#file", tmp_path / "both.npz")
    expect(page.locator("#upload-error")).to_contain_text("broke off")
    page.wait_for_timeout(2500)
    expect(page.locator("#upload-error")).to_contain_text("broke off", timeout=100)

    for count in (2, 3):
        button(page, "Read both.npz again").click()
        expect(page.locator("#datasets li")).to_have_count(count)
        newest = page.locator("#datasets li").first
        expect(newest).to_contain_text("H_dl read as")
        expect(newest).to_contain_text("8 antennas at the base station and 2 at a terminal")
        expect(newest).to_be_in_viewport()
        page.wait_for_timeout(800)

    page.fill("[name=layers]", "1")
    button(page, "Fit").click()
    expect(page.locator("#model-error")).to_contain_text("“Reports”: also longer ones")
    page.fill("[name=layers]", "")
    page.fill("#fit [name=array]", "2x1")
    button(page, "Fit").click()
    expect(page.locator("#model-error")).to_have_text(re.compile("exchange bs and mt in “Axes”$"))


@pytest.mark.slow
def test_silent_terminals_and_an_idle_cell_say_so(page, start):
    server = start(token=None)
    server.report(server.attach(), b"\x01")
    page.goto(server.url)
    expect(page.locator("#drift")).to_have_text("collecting")
    expect(page.locator("#drift")).to_have_text("idle")
    expect(page.locator("#terminals")).to_have_text("0")
    expect(page.locator(".key.seen")).to_have_text("earlier reports")
