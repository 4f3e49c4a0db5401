"""What both peers share: the job, the request, and a limiter that keeps them inside the quota."""

import calendar
import os
import sys
import threading
import time
from collections import deque
from pathlib import Path

import requests

OUTPUT, CONTRACTS, PER_MINUTE = Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
QUERIES = [(contract, month) for contract in range(1, CONTRACTS + 1) for month in range(1, 7)]
DATASET = "montantes_modularizados"
FIELDS = {
    "contrato_id": ("contrato/id", "int"),
    "periodo_referencia_inicio": ("periodoReferencia/inicio", "time"),
    "periodo_vigencia_inicio": ("periodoVigencia/inicio", "time"),
    "periodo_vigencia_fim": ("periodoVigencia/fim", "time"),
    "periodo_certificado_inicio": ("periodoCertificado/inicio", "time"),
    "quantidade_valor": ("quantidade/valor", "number"),
    "quantidade_unidade_medida": ("quantidade/unidadeMedida", "text"),
    "montante_maximo_modulacao": ("montanteMaximoModulacao", "number"),
    "situacao_id": ("situacao/id", "int"),
    "situacao_nome": ("situacao/nome", "text"),
}
ENVELOPE = """\
<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"
 xmlns:w="http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-secext-1.0.xsd"
 xmlns:mh="http://xmlns.energia.org.br/MH/v2" xmlns:bm="http://xmlns.energia.org.br/BM/v2"
 xmlns:bo="http://xmlns.energia.org.br/BO/v2"><s:Header>
<mh:messageHeader><mh:codigoPerfilAgente>{CCEE_PERFIL}</mh:codigoPerfilAgente>
<mh:versao>2.1</mh:versao></mh:messageHeader>
<w:Security><w:UsernameToken><w:Username>{CCEE_USERNAME}</w:Username>
<w:Password>{CCEE_PASSWORD}</w:Password></w:UsernameToken></w:Security>
<mh:paginacao><mh:numero>{page}</mh:numero><mh:quantidadeItens>500</mh:quantidadeItens>
</mh:paginacao></s:Header><s:Body><bm:listarMontanteEnergiaRequest>
<bm:contratos><bo:contrato><bo:id>{contract}</bo:id></bo:contrato></bm:contratos>
<bm:periodoReferencia><bo:inicio>2021-{month:02}-01T00:00:00</bo:inicio>
<bo:fim>2021-{month:02}-{last}T23:00:00</bo:fim></bm:periodoReferencia>
<bm:tipos><bo:tipoMontanteEnergia><bo:nome>MONTANTE_MODULARIZADO</bo:nome>
</bo:tipoMontanteEnergia></bm:tipos>
<bm:listarMontantesNaoValidados>false</bm:listarMontantesNaoValidados>
</bm:listarMontanteEnergiaRequest></s:Body></s:Envelope>"""

_settings = dict(os.environ)
_session = requests.Session()
_session.trust_env = False
_session.mount("https://", requests.adapters.HTTPAdapter(pool_maxsize=32))
_session.verify = _settings["CCEE_CA_BUNDLE"]
_session.cert = _settings["CCEE_CERTIFICATE"].removesuffix(".pfx") + ".pem"
_session.headers["SOAPAction"] = "listarMontanteEnergia"
_session.headers["Content-Type"] = "text/xml;charset=UTF-8"
_sent, _lock = deque(maxlen=PER_MINUTE), threading.Lock()


def fetch(contract, month, page):
    last = calendar.monthrange(2021, month)[1]
    body = ENVELOPE.format(**_settings, contract=contract, month=month, last=last, page=page)
    for _ in range(60):
        _wait_for_a_slot()
        reply = _session.post(
            _settings["CCEE_URL"] + "/ws/v2/MontanteEnergiaBSv2", body, timeout=120
        )
        if reply.ok:
            return reply.content
        time.sleep(1)
    raise RuntimeError(reply.text)


def _wait_for_a_slot():
    with _lock:
        if len(_sent) == PER_MINUTE:
            time.sleep(max(0, _sent[0] + 60.5 - time.monotonic()))
        _sent.append(time.monotonic())
