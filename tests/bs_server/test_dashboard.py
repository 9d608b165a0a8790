"""The page in real Chromium."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.servers import TOKEN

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
    expect(page.locator("#models .warning").first).to_contain_text("it fits array=4x2")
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
