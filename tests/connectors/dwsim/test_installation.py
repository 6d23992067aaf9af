"""The search for DWSIM, against the folders that its packages install."""

import json
import shutil
import sys

import pytest

from hensoc.connectors.dwsim import installation
from hensoc.connectors.dwsim.installation import Installation, find_installation, runtime_options
from hensoc.errors import InputError

NET_8 = {"tfm": "net8.0", "framework": {"name": "Microsoft.NETCore.App", "version": "8.0.0"}}
NET_10 = {"tfm": "net10.0", "includedFrameworks": [{"name": "Microsoft.NETCore.App", "version": "10.0.3"}]}
FILES = {
    8: {"DWSIM.Automation.dll": None},
    9: {"DWSIM.Automation.dll": None, "DWSIM.UI.Desktop.runtimeconfig.json": NET_8},
    10: {"DWSIM.UI.Desktop.Avalonia.dll": None, "DWSIM.UI.Desktop.Avalonia.runtimeconfig.json": NET_10},
    "10 server": {"DWSIM.Automation.dll": None, "dwsim-mcp.runtimeconfig.json": NET_10},
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """A machine under a folder, with no DWSIM until this is called."""
    for name in ("HENSOC_DWSIM", "HENSOC_DWSIM_RUNTIME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path / "Local"))
    monkeypatch.setenv("ProgramFiles", str(tmp_path / "Program Files"))
    monkeypatch.setattr(shutil, "which", lambda _: None)
    monkeypatch.setattr(
        installation, "_UNIX_FOLDERS", [tmp_path.joinpath(*x.parts[1:]) for x in installation._UNIX_FOLDERS]
    )

    def put(version, place):
        (folder := tmp_path / place).mkdir(parents=True)
        for name, options in FILES[version].items():
            (folder / name).write_text(json.dumps({"runtimeOptions": options}))
        return folder

    return put


@pytest.mark.parametrize(
    ("system", "version", "place", "runtime"),
    [
        ("win32", 8, "Local/DWSIM", "netfx"),
        ("win32", 8, "Program Files/DWSIM8", "netfx"),
        ("win32", 9, "Local/DWSIM", "netfx"),
        ("win32", 9, "Program Files/DWSIM", "netfx"),
        ("win32", 10, "Local/Programs/DWSIM", None),
        ("linux", 8, "usr/local/lib/dwsim", "mono"),
        ("linux", 9, "usr/local/lib/dwsim", "coreclr"),
        ("linux", 10, "opt/dwsim", None),
        ("darwin", 8, "Applications/DWSIM.app/Contents/MonoBundle", "mono"),
        ("darwin", 9, "Applications/DWSIM.app/Contents/MonoBundle", "coreclr"),
        ("darwin", 10, "Applications/DWSIM.app/Contents/MacOS", None),
    ],
)
def test_each_package_is_found_with_its_runtime_or_what_it_lacks(install, monkeypatch, system, version, place, runtime):
    folder = install(version, place)
    monkeypatch.setattr(sys, "platform", system)
    if runtime:
        assert find_installation() == Installation(folder, runtime)
    else:
        with pytest.raises(InputError, match=r"DWSIM 10, which lacks DWSIM\.Automation\.dll") as refusal:
            find_installation()
        assert str(folder) in str(refusal.value)


def test_the_newest_that_can_be_driven_is_chosen(install):
    install(10, "Local/Programs/DWSIM")
    install(8, "Program Files/DWSIM7")
    newest = install(8, "Program Files/DWSIM8")
    assert find_installation().folder == newest


@pytest.mark.parametrize("system", ["win32", "linux"])
def test_a_self_contained_build_is_hosted_on_the_installed_runtime(install, monkeypatch, tmp_path, system):
    monkeypatch.setenv("HENSOC_DWSIM", f'"{install("10 server", "server")}"')
    monkeypatch.setattr(sys, "platform", system)
    with open(runtime_options(find_installation(), tmp_path)["runtime_config"]) as file:
        assert json.load(file) == {
            "runtimeOptions": {"framework": {"name": "Microsoft.NETCore.App", "version": "10.0.0"}}
        }


def test_a_wrong_setting_is_named(install, monkeypatch, tmp_path):
    with pytest.raises(InputError, match="set the environment variable HENSOC_DWSIM"):
        find_installation()
    monkeypatch.setenv("HENSOC_DWSIM", str(tmp_path))
    with pytest.raises(InputError, match=r"holds no DWSIM\.Automation\.dll"):
        find_installation()
    monkeypatch.setenv("HENSOC_DWSIM", str(install(8, "own")))
    monkeypatch.setenv("HENSOC_DWSIM_RUNTIME", "netfix")
    with pytest.raises(InputError, match="Did you mean 'netfx'"):
        find_installation()
