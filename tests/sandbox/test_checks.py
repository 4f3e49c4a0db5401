"""What the sandbox refuses."""

import re
import ssl
from contextlib import closing

import pytest
from cryptography.hazmat.primitives.serialization import pkcs12

from tests.sandbox.client import Client, amounts, period


@pytest.mark.parametrize("with_leaf", [False, True], ids=["no certificate", "no chain"])
def test_client_without_its_whole_chain_is_turned_away(sandbox, tmp_path, with_leaf):
    files = sandbox.certificates
    context = ssl.create_default_context(cafile=files.ca_bundle)
    if with_leaf:
        end = "-----END CERTIFICATE-----\n"
        (tmp_path / "leaf.pem").write_text(files.pem_chain.read_text().split(end)[0] + end)
        context.load_cert_chain(tmp_path / "leaf.pem", files.pem_key)
    client = Client(sandbox, context)
    with closing(client.connection), pytest.raises((ssl.SSLError, ConnectionError)):
        client.ask(*amounts())
    assert sandbox.requests == []


def test_server_certificate_passes_strict_verification(sandbox):
    context = sandbox.certificates.client_context()
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    client = Client(sandbox, context)
    with closing(client.connection):
        assert client.ask(*amounts()).outcome == "ok"


def test_pfx_holds_key_and_chain_under_its_password(sandbox):
    password = sandbox.settings()["CCEE_CERTIFICATE_PASSWORD"].encode()
    key, leaf, chain = pkcs12.load_key_and_certificates(
        sandbox.certificates.pfx.read_bytes(), password
    )
    assert key.public_key() == leaf.public_key()
    assert [certificate.subject for certificate in chain] == [leaf.issuer]


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [
        ("<w:Password>", "<w:Password>x", "2001"),
        ("<w:Username>", "<w:Username>x", "2001"),
        ("BO/v2", "BO/v1", "2002"),
        ("BM/v2", "BM/v1", "2002"),
        ("MH/v2", "MH/v1", "2002"),
        ("<h:versao>2.1</h:versao>", "", "2002"),
        (">2.1<", ">2.0<", "2002"),
        ("<o:id>1</o:id>", "<o:id>12a</o:id>", "2002"),
        ("<o:id>1</o:id>", "<o:codigo>1</o:codigo>", "2002"),
        ("<o:id>1</o:id>", "<o:id>1</o:id><o:id>2</o:id>", "2002"),
        ("</s:Envelope>", "", "2002"),
        ("<s:Envelope", "<!DOCTYPE x><s:Envelope", "2002"),
        ("2019-01-01T00:00:00", "2019-01-01", "2002"),
        ("2019-01-01T00:00:00", "2019-02-30T00:00:00", "2002"),
        ("<o:id>1</o:id>", "<o:id> </o:id>", "3006"),
        ("2019-01-01T00:00:00", "2020-01-01T00:00:00", "3006"),
        ("2019-01-01T23:00:00", "2019-02-16T23:00:00", "3006"),
        ("MODULARIZADO", "ENERGIA_MENSAL", "3006"),
        ("MODULARIZADO", "OUTRO", "3006"),
        ("<h:numero>1<", "<h:numero>0<", "3006"),
        ("<h:numero>1<", "<h:numero>2<", "3001"),
        ("<o:id>1</o:id>", "<o:id>90000000</o:id>", "3001"),
    ],
)
def test_flawed_request_gets_its_fault(sandbox, client, old, new, code):
    envelope = client.envelope(*amounts())
    assert old in envelope
    reply = client.post(envelope.replace(old, new))
    assert (reply.status, reply.outcome, sandbox.requests[0].outcome) == (500, code, code)
    assert reply.text("transactionId") == sandbox.requests[0].transaction_id


def test_elements_out_of_order_are_refused(client):
    action, body = amounts()
    assert client.ask(action, dict(reversed(body.items()))).outcome == "2002"


def test_only_a_profile_refusal_names_the_profile_element(sandbox, client):
    stranger = client.ask(*amounts(), profile=sandbox.market.unrepresented_profile)
    wrong_action = client.post(client.envelope(*amounts()), action="listarOutro")
    sandbox.behaviour.not_granted = ["MontanteEnergia"]
    replies = [stranger, wrong_action, client.ask(*amounts())]
    assert [reply.outcome for reply in replies] == ["2001"] * 3
    assert [b"codigoPerfilAgente" in reply.body for reply in replies] == [True, False, False]


@pytest.mark.parametrize(
    ("code", "faultcode", "element"),
    [(3006, "Server.3006", "message"), (None, "soapenv:Client", "faultstring")],
)
def test_profile_can_be_refused_under_another_code(sandbox, client, code, faultcode, element):
    sandbox.behaviour.profile_refusal_code = code
    reply = client.ask(*amounts(), profile=sandbox.market.unrepresented_profile)
    assert (reply.status, reply.text("faultcode")) == (500, faultcode)
    assert reply.text("errorCode") == (code and str(code))
    assert "codigoPerfilAgente" in reply.text(element)


def test_only_an_explicit_login_refusal_blames_the_login(sandbox, client):
    sandbox.behaviour.not_granted = ["MontanteEnergia"]
    replies = [client.ask(*amounts())]
    sandbox.behaviour.password = "another"
    for sandbox.behaviour.login_refusal in ("vague", "explicit"):
        replies.append(client.ask(*amounts()))
    assert [reply.outcome for reply in replies] == ["2001"] * 3
    blames = [bool(re.search("usu.rio|senha", reply.body.decode(), re.I)) for reply in replies]
    assert blames == [False, False, True]


def test_versao_is_refused_where_it_does_not_belong(client):
    envelope = client.envelope("listarRepresentacao", {})
    with_versao = envelope.replace("</h:messageH", "<h:versao>2.1</h:versao></h:messageH")
    assert [client.post(e).outcome for e in (envelope, with_versao)] == ["ok", "2002"]


def test_plant_is_asked_by_ativo_or_by_parcela_but_not_both(client):
    both = {"codigo": 41011, "ativoMedicao": {"numero": 3101}}
    body = {"parcelaAtivo": both, "tipoRelacionamento": {"nome": "PROPRIETARIO"}}
    assert client.ask("listarParcelaUsina", body).outcome == "3006"


def test_ativos_need_a_second_filter_and_pages_under_100(client):
    bare = {"ativoMedicao": {"tipo": {"descricao": "USINA"}}}
    named = {"ativoMedicao": {"nome": "PCH", "tipo": {"descricao": "USINA"}}}
    dated = {"ativoMedicao": {**bare["ativoMedicao"], "vigencia": {"inicio": period()["inicio"]}}}
    asked = [(bare, 99), (dated, 99), (named, ""), (named, 100), (named, 99)]
    outcomes = [client.ask("listarAtivoMedicao", body, size=size).outcome for body, size in asked]
    assert outcomes == ["3006"] * 4 + ["ok"]


@pytest.mark.parametrize(("kind", "outcome"), [("HORARIO", "3006"), ("SEMANAL", "ok")])
def test_only_weekly_prices_may_cross_a_year(client, kind, outcome):
    item = {"vigencia": period("2019-12-20", "2020-01-10"), "valores": {"valor": {"tipo": kind}}}
    assert client.ask("listarPLD", {"plds": {"m:pld": item}}).outcome == outcome


def test_blank_filter_is_ignored(client):
    everyone = client.harvest("listarParticipanteMercado", {})
    assert len(everyone) > 150
    assert client.harvest("listarParticipanteMercado", {"sigla": " ", "classe": {}}) == everyone
