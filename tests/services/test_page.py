"""The live page: in Chromium against a running server, and its guards over plain HTTP."""

import json
import re
import socket
import ssl
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from playwright.sync_api import expect, sync_playwright

from hensoc.errors import InputError
from hensoc.services.access import Tls, load_access
from hensoc.services.client import Client, Credentials, Quality, Reading
from hensoc.v1 import supervisor_pb2
from tests.services.credentials import ADA, DCS, TOKENS, certify
from tests.services.running import fetch
from tests.soc.handmade import HEALTHY, balance_model
from tests.support import needs

pytestmark = pytest.mark.xdist_group("page")
expect.set_options(timeout=120_000)

MIDNIGHT = 1_772_323_200  # 2026-03-01
NAME, SENSOR, HANDLE = "<b>x</b>", "<i>T1</i>", "<u>'A\"&amp;</u>"
ACTIVATION = {"model": "balance", "version": 2, "expected": 1}


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        offline = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        yield playwright.chromium.launch(executable_path=needs("chromium"), args=offline)


@pytest.fixture
def page(browser):
    """The test fails if a script does, or if the page asks for anything that is not the server's."""
    page, faults = browser.new_page(timezone_id="Europe/Oslo"), []
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
    page.on("request", lambda asked: asked.url.startswith("http://127.0.0.1:") or faults.append(asked.url))
    yield page
    page.context.close()
    assert not faults


def marked_up(tmp_path, gain=0.01):
    """The balance model, with names that look like HTML."""
    text = balance_model(gain, NAME).to_json().replace('"T1"', json.dumps(SENSOR)).replace('"S.A"', json.dumps(HANDLE))
    (file := tmp_path / f"{gain}.json").write_text(text)
    return file


def call(client, minute, t1=104.0, mode="on", applied=None):
    readings = {SENSOR: t1, "T2": 100 + minute / 1e3, "T3": 102 + minute / 1e3, HANDLE: 0.5}
    client.evaluate(readings, time=MIDNIGHT + 60 * minute)
    client.report_cycle(mode, applied, "<s>fine</s>")


def has_no_markup(page):
    return page.locator("main :is(i, u, s), dialog :is(i, u, s), main b:text-is('x')").count() == 0


def test_the_operators_view_follows_the_plant_by_itself(serve, closing, page, tmp_path):
    server = serve(marked_up(tmp_path), web_port=0)
    client = closing(Client(server.address))
    page.goto(server.page_url)
    state = page.locator("#state")
    expect(state).to_contain_text(f"Version 1 of {NAME} is ready")

    call(client, 0, mode="advisory")
    expect(page.locator("h1")).to_have_text("Advisory")
    expect(state).to_have_css("background-color", "rgb(255, 255, 255)")
    expect(page.locator("#handles tbody tr").first).to_contain_text(re.compile(f"{re.escape(HANDLE)}\\s+0.500\\s+0.4"))

    for minute in (1, 2):
        call(client, minute, Reading(104.0, Quality.BAD))
    expect(state).to_contain_text(re.compile(r"On, holding.*01:02:0.*Holding since\s*2026-03-01 01:01:00", re.DOTALL))
    expect(state).not_to_have_css("background-color", "rgb(255, 255, 255)")
    expect(page.locator("#attention")).to_contain_text(f"{SENSOR}: bad quality")
    expect(page.locator("#events")).to_contain_text("On. <s>fine</s>")
    assert has_no_markup(page)
    page.set_viewport_size({"width": 768, "height": 1024})
    assert page.evaluate("document.documentElement.scrollWidth") <= 768

    server.stop()
    expect(page.locator("#trouble")).to_contain_text("The server does not answer.")


def test_an_engineer_signs_in_traces_a_move_accepts_a_proposal_and_rolls_back(
    serve, closing, page, tmp_path, monkeypatch
):
    (tmp_path / "access.toml").write_text(TOKENS)
    server = serve(marked_up(tmp_path), web_port=0, access=load_access(tmp_path / "access.toml"))
    client = closing(Client(server.address, Credentials(ADA)))
    client.add_model(marked_up(tmp_path, 0.02))
    proposal = supervisor_pb2.Proposal(
        version=2, compared_version=1, state="PROPOSAL_STATE_OPEN", summary="<s>E1</s> has fouled.", loss_unit="K",
        active={"mean_loss": 0.375}, candidate={"mean_loss": 0.125},
    )  # fmt: skip
    monkeypatch.setattr("hensoc.services.supervisor.Supervisor._proposals", lambda *_: [proposal])
    for minute in range(5):
        call(client, minute, 104 + minute / 8, applied={HANDLE: 0.48, "S.B": 0.52} if minute == 3 else None)

    page.goto(f"{server.page_url}engineer")
    for token, reason in ((DCS, "^$"), (ADA, "needs the role 'engineer'")):
        expect(page.locator("#sign-in-reason")).to_have_text(re.compile(reason))
        page.get_by_label("Token").fill(token)
        page.get_by_role("button", name="Sign in").click()
    expect(page.locator("#chart-handles .legendtext")).to_have_text([HANDLE, "S.B"])
    assert page.evaluate("document.getElementById('chart-sensor').data[0].y") == [104 + x / 8 for x in range(5)]
    call(client, 5)
    page.wait_for_function("() => document.getElementById('chart-sensor').data[0].y.length == 6")
    expect(page.locator("#network")).to_contain_text("holds no case")

    page.locator("#moves").get_by_text("2026-03-01 01:03:00").click()
    expect(page.locator("#detail")).to_contain_text(re.compile(f"0.480.*{SENSOR}\\s*104.38 °C", re.DOTALL))
    expect(page.locator(".proposal")).to_contain_text(re.compile(r"Mean loss \(K\)\s*0.375\s*0.125"))
    assert has_no_markup(page)
    page.get_by_role("button", name="Close").click()
    page.get_by_label("until").fill("2026-03-01T01:02")
    with page.expect_download() as download:
        page.get_by_role("button", name="Export CSV").click()
    assert [line[11:16] for line in download.value.path().read_text("utf-8").splitlines()[1:]] == ["00:00", "00:01"]

    for button, version in (("Accept", 2), ("Roll back", 1)):
        page.get_by_role("button", name=button).click()
        page.get_by_label("Comment").fill(f"<s>{button}</s>")
        page.get_by_role("button", name="Confirm").click()
        expect(page.locator("#models li").first).to_contain_text(f"version {version}. <s>{button}</s>")
        assert (client.get_model().version.version, client.list_changes()[0].actor) == (version, "ada")


def test_another_site_can_change_nothing(serve, model_file, closing, page, tmp_path):
    server = serve(model_file(), web_port=0)
    client, action = closing(Client(server.address)), f"{server.page_url}action/activate"
    client.add_model(model_file(0.02))
    port = server.page_url.split(":")[-1].strip("/")
    for headers in (
        {"Origin": "http://elsewhere.example"},
        {"Origin": "null"},
        {"Sec_Fetch_Site": "same-site"},
        {"Content_Type": "text/plain"},
        {"Host": f"elsewhere.example:{port}", "Sec_Fetch_Site": "same-origin"},
    ):
        assert fetch(action, body=ACTIVATION, **headers)[0] == 403, headers
    assert fetch(action)[0] == 405
    for wrong in (
        [],
        {"model": "balance", "version": 2},
        ACTIVATION | {"version": "2"},
        ACTIVATION | {"model": "\ud800"},
    ):
        assert fetch(action, body=wrong)[0] == 400
    assert fetch(action, body=ACTIVATION | {"expected": 2}) == (409, "The active version of 'balance' is 1, not 2.")

    other = closing(HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)))
    threading.Thread(target=other.handle_request, daemon=True).start()
    page.goto(f"http://127.0.0.1:{other.server_port}/")
    options = {"method": "POST", "mode": "no-cors", "body": json.dumps(ACTIVATION)}
    with page.expect_response(action) as answer:
        page.evaluate("([url, options]) => fetch(url, options).then(() => 0)", [action, options])
    assert answer.value.status == 403
    assert client.get_model().version.version == 1
    assert fetch(action, body=ACTIVATION, Origin=server.page_url.rstrip("/"))[0] == 200


def test_the_page_is_under_the_same_tls_and_roles_as_the_calls(serve, model_file, closing, tmp_path):
    authority = certify(tmp_path, "ca")
    for name in ("server", "panel", "stranger"):
        certify(tmp_path, name, authority)
    (tmp_path / "access.toml").write_text(f'{TOKENS}panel = {{ role = "control", certificate = "panel" }}')
    tls = Tls(tmp_path / "server.pem", tmp_path / "server.key", tmp_path / "ca.pem")
    server = serve(model_file(), web_port=0, tls=tls, access=load_access(tmp_path / "access.toml"))
    files = {"ca": tmp_path / "ca.pem", "certificate": tmp_path / "panel.pem", "key": tmp_path / "panel.key"}
    closing(Client(server.address, Credentials(**files))).evaluate(HEALTHY)

    def statuses(certificate, token=None):
        context = ssl.create_default_context(cafile=tmp_path / "ca.pem")
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if certificate:
            context.load_cert_chain(tmp_path / f"{certificate}.pem", tmp_path / f"{certificate}.key")
        paths = "", "panel/operator", "panel/history", "panel/instant?instant=1", "panel/models", "record.csv"
        found = [fetch(server.page_url + path, token, context=context)[0] for path in paths]
        return [*found, fetch(f"{server.page_url}action/activate", token, ACTIVATION | {"version": 1}, context)[0]]

    assert server.page_url.startswith("https://")
    assert statuses("stranger") == statuses("panel", "a-token-that-nobody-has") == [401] * 7
    assert statuses("panel") == statuses("stranger", DCS) == [200, 200, *[403] * 5]
    assert statuses("stranger", ADA) == [200] * 7
    with pytest.raises(OSError):
        statuses(None, ADA)


def test_a_port_in_use_is_refused_only_when_it_was_asked_for(serve, closing):
    port = closing(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
    with pytest.raises(InputError, match=f"Cannot listen on 127.0.0.1:{port}"):
        serve(web_port=port)
    url = serve(web_port=port, web_port_required=False).page_url
    assert "No model is active" in fetch(f"{url}panel/operator")[1]
    assert [fetch(f"{url}panel/history?{query}")[0] for query in ("", "span=nan", "span=-1")] == [200, 400, 400]
