import re
from base64 import encodebytes

import pytest

from harvester.errors import JobError
from harvester.settings.target import resolve_target
from harvester.settings.values import load_settings

DATABASE = "postgresql://ana:s%40lt@localhost/ccee"


@pytest.fixture
def load(tmp_path):
    def load(env_file="", **environ):
        (tmp_path / ".env").write_text(env_file, encoding="utf-8")
        return load_settings(environ, tmp_path)

    return load


def refusal(load, env_file="", **environ):
    with pytest.raises(JobError) as raised:
        load(env_file, **environ)
    return str(raised.value)


def test_aws_variables_come_from_both_places_and_the_environment_wins(load):
    settings = load(
        "AWS_REGION=sa-east-1\nAWS_SECRET_ACCESS_KEY='a/b+c'\nAWS_PROFILE=old\nAWS_ROLE_ARN=x",
        AWS_PROFILE='"new"\n',
        AWS_ROLE_ARN="",
    )
    assert settings.aws == {
        "AWS_REGION": "sa-east-1",
        "AWS_SECRET_ACCESS_KEY": "a/b+c",
        "AWS_PROFILE": "new",
    }
    assert settings.secrets == ("a/b+c",)
    assert "a/b+c" not in repr(settings)


def test_database_comes_from_a_variable_or_a_file_and_is_never_shown(load, tmp_path):
    (tmp_path / "url").write_text(DATABASE + "\n")
    for settings in (load(HARVESTER_DATABASE=DATABASE), load("HARVESTER_DATABASE_FILE=url")):
        assert settings.database == DATABASE
        assert settings.secrets == ("s%40lt", "s@lt")
        assert "ana" not in repr(settings)


@pytest.mark.parametrize("ending", ["", "\n", "\r\n", "\n \n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_secret_files_are_read_in_any_encoding(load, tmp_path, encoding, ending):
    (tmp_path / "user").write_bytes(f"joão{ending}".encode(encoding))
    (tmp_path / "password").write_bytes(f" 'maçã # 1' {ending}".encode(encoding))
    settings = load(
        CCEE_USERNAME_FILE='"user"',
        CCEE_PASSWORD_FILE="password",
        CCEE_CERTIFICATE_PASSWORD_FILE=str(tmp_path / "password"),
    )
    assert settings.username == "joão"
    assert settings.password == settings.certificate_password == " 'maçã # 1' "


@pytest.mark.parametrize(
    ("env_file", "environ", "password"),
    [
        ("CCEE_PASSWORD=typed", {"CCEE_PASSWORD_FILE": "secret"}, "stored"),
        ("CCEE_PASSWORD_FILE=missing", {"CCEE_PASSWORD": "typed"}, "typed"),
        ("CCEE_PASSWORD_FILE=secret", {"CCEE_PASSWORD": ""}, "stored"),
        ("CCEE_PASSWORD=typed", {"CCEE_PASSWORD_FILE": " "}, "typed"),
        ("CCEE_PASSWORD=\nCCEE_PASSWORD_FILE=secret", {}, "stored"),
        ("", {"CCEE_PASSWORD": "\n", "CCEE_PASSWORD_FILE": "secret"}, "stored"),
        ("", {"CCEE_PASSWORD": "typed\r\n"}, "typed"),
    ],
)
def test_the_environment_wins_across_both_forms(load, tmp_path, env_file, environ, password):
    (tmp_path / "secret").write_text("stored")
    assert load(env_file, **environ).password == password


def test_both_forms_in_one_place_are_refused(load):
    assert refusal(load, CCEE_PASSWORD="a", CCEE_PASSWORD_FILE="b").startswith(
        "CCEE_PASSWORD and CCEE_PASSWORD_FILE are both set in the environment"
    )
    assert "both set in .env" in refusal(load, "CCEE_CERTIFICATE=a\nCCEE_CERTIFICATE_BASE64=b")


def test_missing_secret_file_is_named_unless_it_may_be_the_secret(load, tmp_path):
    path = tmp_path / "secrets" / "password"
    assert f"{path}: no such file" in refusal(load, CCEE_PASSWORD_FILE=str(path))
    assert "hunter2" not in refusal(load, CCEE_PASSWORD_FILE="hunter2")
    assert "s%40lt" not in refusal(load, HARVESTER_DATABASE_FILE=DATABASE)


def test_quotes_are_removed_from_all_but_the_login(load, tmp_path):
    names = ("CCEE_USERNAME", "CCEE_PASSWORD", "CCEE_PERFIL", "CCEE_URL", "CCEE_CA_BUNDLE")
    settings = load(**dict.fromkeys(names, '"12"'), HARVESTER_PUBLISH='""')
    assert (settings.username, settings.password) == ('"12"', '"12"')
    assert (settings.perfil, settings.url, settings.ca_bundle) == (12, "12", tmp_path / "12")
    assert settings.publish is None


@pytest.mark.parametrize(
    ("value", "said"),
    [
        ("ana\nhunter2\n", "more than one line"),
        ("CCEE_PASSWORD=hunter2\n", "NAME=value"),
        ("$(HUNTER2_SECRET)", "placeholder"),
        ("${{ secrets.hunter2 }}", "placeholder"),
    ],
)
def test_a_password_that_is_surely_wrong_is_refused_under_its_variable(load, tmp_path, value, said):
    (tmp_path / "secret").write_text(value)
    for name, given in (("CCEE_PASSWORD", value), ("CCEE_PASSWORD_FILE", "secret")):
        message = refusal(load, **{name: given})
        assert message.startswith(f"{name}: ")
        assert said in message
        assert "hunter2" not in message.lower()


@pytest.mark.posix
def test_a_secrets_path_in_place_of_the_password_is_refused(load, tmp_path):
    (tmp_path / "secret").write_text("hunter2")
    assert "CCEE_PASSWORD_FILE" in refusal(load, CCEE_PASSWORD=str(tmp_path / "secret"))


def test_an_empty_secret_file_is_named(load, tmp_path):
    (tmp_path / "secret").write_text("\n")
    settings = load(CCEE_USERNAME="ana", CCEE_PASSWORD_FILE="secret")
    with pytest.raises(JobError, match="CCEE_PASSWORD_FILE names an empty file"):
        settings.require_login(resolve_target("pilot", settings))


@pytest.mark.parametrize(
    ("password", "said"), [('"{}"', "has quotes around it"), ("{} ", "ends with a space")]
)
def test_check_names_what_may_have_spoiled_a_refused_login(desk, monkeypatch, password, said):
    (desk.folder / "secret").write_text(password.format(desk.behaviour.password), encoding="utf-8")
    monkeypatch.delenv("CCEE_PASSWORD")
    monkeypatch.setenv("CCEE_PASSWORD_FILE", "secret")

    done = desk.command("check", desk.write(desk.march([1])))

    assert done.exit_code == 3
    assert re.search(f"CCEE_PASSWORD_FILE .*{said}", done.output)
    assert desk.behaviour.password not in done.output


def test_a_run_needs_no_file_but_its_job(desk, monkeypatch):
    pfx = desk.sandbox.certificates.pfx.read_bytes()
    monkeypatch.delenv("CCEE_CERTIFICATE")
    monkeypatch.setenv("CCEE_CERTIFICATE_BASE64", encodebytes(pfx).decode())
    monkeypatch.setenv("CCEE_PASSWORD", desk.behaviour.password + "\n")

    assert desk.run(desk.march([1])).rows == 744
