import os
from pathlib import Path

import pytest

from harvester.errors import JobError
from harvester.settings.target import resolve_target
from harvester.settings.values import Settings, load_settings


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **environ):
        (tmp_path / ".env").write_bytes(text.encode(encoding))
        return load_settings(environ, tmp_path)

    return load


@pytest.mark.parametrize("quote", ["", "'", '"'])
@pytest.mark.parametrize(
    "password",
    ["a$HOME${USER}", "a#b", "#a", "a #b", "it's", 'a"b', "'a", "&<>", r"a\nb\\c", "a\\", "a=ç"],
)
def test_password_survives(load, password, quote):
    assert load(f"CCEE_PASSWORD={quote}{password}{quote}\nCCEE_PERFIL=1\n").password == password


@pytest.mark.parametrize(
    ("line", "password"),
    [
        ('export CCEE_PASSWORD = " a # b "  # note', " a # b "),
        (r'CCEE_PASSWORD="a\"b"', 'a"b'),
        ("$env:CCEE_PASSWORD='a'", "a"),
        ("CCEE_PASSWORD=old\nccee_password=new  ", "new"),
        ("CCEE_PASSWORD=", None),
    ],
)
def test_other_ways_to_write_a_line(load, line, password):
    assert load(line).password == password


@pytest.mark.parametrize("quote", ["", "'", '"'])
def test_windows_path_survives(load, tmp_path, quote):
    settings = load(f"CCEE_CERTIFICATE={quote}novo\\teste #2\\a.pfx{quote} # renovado")
    assert settings.certificate == tmp_path / "novo" / "teste #2" / "a.pfx"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_every_encoding_reads_alike(load, encoding, line_end):
    settings = load(f"CCEE_USERNAME=joão{line_end}CCEE_PERFIL=12 # meu{line_end}", encoding)
    assert (settings.username, settings.perfil) == ("joão", 12)


def test_environment_wins_and_is_left_alone(load):
    before = dict(os.environ)
    settings = load("CCEE_USERNAME=a\nCCEE_PERFIL=1\nCCEE_URL=x", CCEE_USERNAME="b", CCEE_URL="")
    assert (settings.username, settings.perfil, settings.url) == ("b", 1, None)
    assert dict(os.environ) == before


def test_folder_named_env_is_not_read(tmp_path):
    (tmp_path / ".env").mkdir()
    assert load_settings({}, tmp_path).state_dir.name == "ccee-harvester"


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("CCEE_PASSWORD=hunter2 # note", r"\.env:1: .*in quotes"),
        ("CCEE_PASSWORD: hunter2", "equals sign"),
        ("CCEE_PASSWORD=hunter2\x01", "XML cannot carry"),
        ("CCEE_PERFIL=hunter2", "whole number"),
        ("CCEE_CERTIFICATE_KEY=-----BEGIN hunter2", "not its contents"),
    ],
)
def test_bad_setting_is_refused_without_its_value(load, line, said):
    with pytest.raises(JobError, match=said) as refusal:
        load(line)
    assert "hunter2" not in str(refusal.value)


def test_secrets_are_listed_and_never_shown(load):
    settings = load(
        "CCEE_PASSWORD=first\nCCEE_CERTIFICATE_PASSWORD=second\nhttps_proxy=ana:th%40ird@proxy:80"
    )
    assert set(settings.secrets) == {"first", "second", "th%40ird", "th@ird"}
    assert not any(secret in repr(settings) for secret in settings.secrets)


def missing(settings, environment="production", **options):
    try:
        settings.require_login(resolve_target(environment, settings), **options)
    except JobError as error:
        return [problem.split()[0] for problem in error.problems[:-1]]
    return []


def test_every_missing_setting_is_named():
    assert missing(Settings()) == ["CCEE_USERNAME", "CCEE_PASSWORD", "CCEE_CERTIFICATE"]
    assert missing(Settings(), "sandbox") == []
    plain = Settings(username="a", password="b", url="http://127.0.0.1:1")
    assert missing(plain) == []
    assert missing(plain, needs_perfil=True) == ["CCEE_PERFIL"]


def test_env_saved_as_txt_is_pointed_out(tmp_path):
    (tmp_path / ".env.txt").touch()
    settings = load_settings({}, tmp_path)
    with pytest.raises(JobError, match="rename it"):
        settings.require_login(resolve_target("pilot", settings))


@pytest.mark.parametrize(
    ("url", "no_proxy", "proxied"),
    [
        ("https://a.example", "", True),
        ("https://a.example", "xa.example,a.example:444", True),
        ("https://a.example", "other, .EXAMPLE", False),
        ("https://a.example", "a.example:443", False),
        ("https://a.example", "*", False),
        ("https://localhost:1", "", False),
        ("https://[::1]:1", "", False),
    ],
)
def test_proxy_is_used_unless_exempt(load, url, no_proxy, proxied):
    settings = load("HTTPS_PROXY=proxy.example:80", no_proxy=no_proxy)
    assert settings.proxy_for(url) == ("http://proxy.example:80" if proxied else None)


def test_unusable_proxy_is_refused():
    with pytest.raises(JobError, match="HTTPS_PROXY"):
        Settings(proxy="socks5://proxy.example").proxy_for("https://a.example")


@pytest.mark.parametrize(
    ("environment", "url", "base", "origin", "output", "port"),
    [
        ("production", None, "https://servicos.ccee.org.br", "production", "production", 443),
        ("pilot", None, "https://piloto-servicos.ccee.org.br", "pilot", "pilot", 443),
        (
            "pilot",
            "https://SERVICOS.ccee.org.br/",
            "https://servicos.ccee.org.br",
            *["production"] * 2,
            443,
        ),
        ("pilot", "https://a.example:1/b/", "https://a.example:1/b", "a.example", "pilot", 1),
        ("production", "http://127.0.0.2:1", "http://127.0.0.2:1", "sandbox", "sandbox", 1),
        ("sandbox", "https://[::1]:1", "https://[::1]:1", "sandbox", "sandbox", 1),
        ("sandbox", "https://a.example", None, "sandbox", "sandbox", 0),
        ("sandbox", None, None, "sandbox", "sandbox", 0),
    ],
)
def test_target_follows_the_host(environment, url, base, origin, output, port):
    target = resolve_target(environment, Settings(url=url))
    assert (target.url, target.origin, target.port) == (base, origin, port)
    assert target.default_output == Path("output", output)
    assert target.is_ccee == (origin in ("production", "pilot"))


@pytest.mark.parametrize(
    "url",
    [
        "http://a.example",
        "http://127.0.0.1.a.example",
        "https://ana:hunter2@localhost",
        "ftp://localhost",
        "localhost:1",
        "https://localhost:hunter2",
        "https://localhost?hunter2",
        "https://[",
    ],
)
def test_unsafe_url_is_refused(url):
    with pytest.raises(JobError, match="CCEE_URL") as refusal:
        resolve_target("production", Settings(url=url))
    assert "hunter2" not in str(refusal.value)
