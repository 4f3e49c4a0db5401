from pathlib import Path

import pytest

from harvester.errors import JobError
from harvester.objects.address import address_of


@pytest.fixture(autouse=True)
def in_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("server", "no_proxy", "proxied"),
    [
        ("s3.example", "", True),
        ("https://s3.example:9000", "other.example", True),
        ("s3.example", ".example", False),
        ("s3.example&scheme=http", "", False),
        ("https://127.0.0.1:9000", "", False),
        ("localhost:9000", "", False),
    ],
)
def test_which_servers_take_the_proxy(monkeypatch, server, no_proxy, proxied):
    Path(".env").write_text("HTTPS_PROXY=http://127.0.0.1:1")
    monkeypatch.setenv("NO_PROXY", no_proxy)

    assert bool(address_of(f"s3://lake?endpoint_override={server}").s3.proxy) is proxied


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("~/lake", "home/lake"), ("lake:2024/a", "lake:2024/a"), ("./s3:a", "s3:a"), ("a~1", "a~1")],
)
def test_a_folder_may_have_a_tilde_or_a_colon(monkeypatch, tmp_path, typed, meant):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))

    assert address_of(typed).path.resolve() == (tmp_path / meant).resolve()


def test_the_uri_of_a_folder_leads_back_to_it(tmp_path):
    folder = address_of("my lake #1%20")
    again, child = address_of(folder.uri), address_of(folder.child_uri("amounts/ano=2021"))

    assert (folder.is_uri, again.is_uri) == (False, True)
    assert again.path == (tmp_path / "my lake #1%20").resolve()
    assert child.path == again.path / "amounts" / "ano=2021"


@pytest.mark.parametrize(
    ("written", "root", "options"),
    [
        ("s3://lake/ccee/", "s3://lake/ccee", ""),
        (
            "s3://AKIA:hid/den@lake/a%20b?endpoint_override=http://127.0.0.1:9&region=sa-east-1",
            "s3://lake/a%20b",
            "?endpoint_override=http://127.0.0.1:9&region=sa-east-1",
        ),
        ("abfs://box@account.invalid/a?sv=1&sig=hidden-text", "abfs://box@account.invalid/a", ""),
        ("hf://hidden@datasets/a", "hf://datasets/a", ""),
    ],
)
def test_a_uri_keeps_its_options_and_loses_its_secrets(written, root, options):
    address = address_of(written)

    assert address.uri == address_of(address.uri).uri == root + options
    assert address.child_uri("amounts/ano=2021") == f"{root}/amounts/ano=2021{options}"
    assert "hid" not in f"{address} {address!r} {address.without_secrets(written)}"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("s3:lake/ccee", "s3:// with its slashes"),
        ("file://lake", "three slashes"),
        ("ftp://host/a", "not a known kind"),
        ("s3://host:9000/lake", "no valid bucket"),
        ("s3://lake/a//b", "prefix"),
        ("s3://lake/a/../b", "prefix"),
        ("s3://lake?regoin=a", "'regoin' is not an option"),
        ("s3://lake?region=São Paulo", "not the name of a region"),
        ("s3://lake?scheme=ftp", "http or https"),
        ("s3://lake?endpoint_override=host:99999", "not an address"),
        ("s3://lake/a?endpoint_override=http://ana:hidden@host", "not an address"),
    ],
)
def test_a_bad_address_is_refused_under_the_name_of_its_option(text, said):
    with pytest.raises(JobError, match=f"^output: .*{said}") as refusal:
        address_of(text, "output")

    assert "hidden" not in str(refusal.value)
