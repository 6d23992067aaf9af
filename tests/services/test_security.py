import ssl
import urllib.error
import urllib.request

import pytest

from hensoc.case.loading import parse_case
from hensoc.errors import InputError
from hensoc.services.access import Access, Tls, check_exposure, load_access
from hensoc.services.client import Client, Credentials, Quality
from hensoc.services.permitted import permitted
from hensoc.services.refusals import Refusal
from hensoc.services.settings import Permits
from tests.services.credentials import ADA, DCS, TOKENS, certify
from tests.services.running import refused
from tests.soc.handmade import HEALTHY


@pytest.fixture
def access(tmp_path):
    def load(text=TOKENS):
        (tmp_path / "access.toml").write_text(text)
        return load_access(tmp_path / "access.toml")

    return load


def every_call(client, model_file):
    """Those that the role `control` may make, and those that it may not."""
    reading = [
        lambda: client.evaluate(HEALTHY),
        lambda: client.stream().step(HEALTHY),
        lambda: client.evaluate_batch(HEALTHY),
        client.list_models,
        client.get_model,
        client.get_status,
        lambda: client.report_cycle("off") is None,
    ]
    changing = [
        lambda: client.get_model(include_file=True),
        lambda: client.add_model(model_file(0.02)),
        lambda: client.activate("balance", 1),
        lambda: client.roll_back("balance"),
        lambda: client.deactivate("balance", expected_version=9),
        lambda: client.export_record(model_file().with_suffix(".csv")),
        client.list_changes,
        lambda: client.start_campaign("two-branch"),
        lambda: client.get_campaign("1"),
        lambda: list(client.watch_campaign("1")),
        lambda: client.cancel_campaign("1"),
        client.list_campaigns,
        lambda: client.get_report("1"),
        client.get_supervision,
        *(lambda method=method: method("two-branch") for method in (client.describe, client.simulate, client.optimize)),
    ]
    return reading, changing


def test_every_call_needs_credentials_and_its_role(serve, model_file, access, closing):
    address = serve(model_file(), access=access()).address
    for token in (None, "a-token-that-nobody-has"):
        reading, changing = every_call(closing(Client(address, Credentials(token))), model_file)
        for call in reading + changing:
            with refused("UNAUTHENTICATED", "NO_CREDENTIALS"):
                call()
    reading, changing = every_call(closing(Client(address, Credentials(DCS))), model_file)
    assert all(call() for call in reading)
    for call in changing:
        with refused("PERMISSION_DENIED", "WRONG_ROLE"):
            call()
    engineer = closing(Client(address, Credentials(ADA)))
    engineer.activate("balance", engineer.add_model(model_file(0.02)).version)
    assert [change.actor for change in engineer.list_changes()[:3]] == ["ada", "ada", "command line"]


def test_client_certificates_name_the_caller(serve, model_file, access, closing, tmp_path):
    authority = certify(tmp_path, "ca")
    for name in ("server", "apc", "unlisted"):
        certify(tmp_path, name, authority)
    (other := tmp_path / "other").mkdir()
    certify(other, "apc", certify(other, "ca"))
    tls = Tls(tmp_path / "server.pem", tmp_path / "server.key", tmp_path / "ca.pem")
    callers = access('format = 1\ncallers.apc = { role = "control", certificate = "apc" }')
    server = serve(model_file(), tls=tls, access=callers, metrics_port=0)

    def client(name):
        return closing(
            Client(server.address, Credentials(None, tls.client_ca, tmp_path / f"{name}.pem", tmp_path / f"{name}.key"))
        )

    assert client("apc").evaluate(HEALTHY).quality is Quality.GOOD
    with refused("PERMISSION_DENIED", "WRONG_ROLE"):
        client("apc").activate("balance", 1)
    with refused("UNAUTHENTICATED", "NO_CREDENTIALS"):
        client("unlisted").evaluate(HEALTHY)
    for stranger in (
        client("other/apc"),
        *(closing(Client(server.address, Credentials(ca=ca))) for ca in (tls.client_ca, None)),
    ):
        with refused("UNAVAILABLE", ""):
            stranger.evaluate(HEALTHY)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(tls.client_ca)
    context.load_cert_chain(tmp_path / "apc.pem", tmp_path / "apc.key")
    assert b"hensoc_calls_total" in scrape(f"https://127.0.0.1:{server.metrics_port}", context=context)


def scrape(origin, headers=(), context=None):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context))
    with opener.open(urllib.request.Request(f"{origin}/metrics", headers=dict(headers))) as page:
        return page.read()


def test_metrics_need_credentials_too(serve, access):
    origin = f"http://127.0.0.1:{serve(access=access(), metrics_port=0).metrics_port}"
    with pytest.raises(urllib.error.HTTPError, match="401"):
        scrape(origin)
    assert b"hensoc_calls_total" in scrape(origin, {"Authorization": f"Bearer {DCS}"})


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "plant-server", ""])
def test_an_open_address_needs_tls_and_authentication_or_the_flag(host, tmp_path):
    tls = Tls(tmp_path, tmp_path)
    for given, lacking in (
        ((None, None), "TLS.*authentication"),
        ((tls, None), "needs auth"),
        ((None, Access()), "needs TLS"),
    ):
        with pytest.raises(InputError, match=lacking):
            check_exposure(host, *given, insecure=False)
    check_exposure(host, tls, Access(), insecure=False)
    check_exposure(host, None, None, insecure=True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (DCS, "short", "at least 16"),
        ('"control"', '"admin"', "'role' must be"),
        ("token =", "tokn =", "Did you mean 'token'"),
        (DCS, ADA, "same credentials"),
        ("dcs =", "supervisor =", "uses this name"),
        ("format = 1", "format = 2", "format = 1"),
    ],
)
def test_a_faulty_access_file_is_refused(access, old, new, message):
    with pytest.raises(InputError, match=message):
        access(TOKENS.replace(old, new))


def simulator(table):
    return f"format = 1\n[simulator]\n{table}"


def test_a_case_can_name_only_files_within_the_allowed_folders(tmp_path):
    (allowed := tmp_path / "allowed").mkdir()
    for file in (allowed / "plant.dwxmz", outside := tmp_path / "other.dwxmz"):
        file.touch()
    (allowed / "link.dwxmz").symlink_to(outside)

    def found(name):
        case = parse_case(simulator(f"connector = 'dwsim'\nfile = '{name}'"))
        return permitted(case, Permits(["dwsim"], [str(allowed)])).simulator.file

    assert found("plant.dwxmz") == found(allowed / "plant.dwxmz") == str((allowed / "plant.dwxmz").resolve())
    for name in (outside, "../other.dwxmz", "..\\other.dwxmz", "link.dwxmz", "../absent.dwxmz", "../allowed2/x"):
        with pytest.raises(Refusal, match="does not allow the file"):
            found(name)


def test_a_case_sent_by_rpc_imports_and_opens_nothing_that_is_not_allowed(serve, closing, tmp_path, monkeypatch):
    (tmp_path / "marker.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w').close()")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    server = serve(permits=Permits(["dwsim"]))
    client, case = closing(Client(server.address)), tmp_path / "case.toml"
    for table, flag in (
        ("connector = 'marker:Plant'", "--allow-simulator"),
        (f"connector = 'dwsim'\nfile = '{tmp_path / 'marker.py'}'", "--allow-dir"),
        (f"connector = 'dwsim'\nremote = '{server.address}'", "--allow-remote"),
    ):
        case.write_text(simulator(table))
        for call in (client.describe, client.simulate, client.optimize, client.start_campaign):
            with refused("PERMISSION_DENIED", "NOT_ALLOWED", flag):
                call(case)
    with refused("PERMISSION_DENIED", "NOT_ALLOWED"):
        client.describe("tespy-branches")
    assert not (tmp_path / "imported").exists() and not client.list_campaigns()
