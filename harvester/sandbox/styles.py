"""Other ways of writing the same reply, some of them legal."""

import re
from datetime import UTC, datetime

from harvester.sandbox.behaviour import Behaviour
from harvester.sandbox.tables import TABLES

_PREFIXES = {"soapenv": "NS1", "mh": "hdr", "bm": "out", "bo": "out2", "flt": "tns"}
_TYPED_LEAVES = "valor|consumoAtivo|capacidadeTotal|pendenciaAdesao|perfilPrincipal"

# Dataset: what its manual's field table says, where the examples say otherwise.
_POWER = ("bo:potenciaAssociada>", "bo:pontenciaAssociada>")
_SPELLINGS = {
    "montantes_mensais": [
        _POWER,
        (r"(<bo:periodoReferencia>)<bo:inicio>([^<]*)</bo:inicio>", r"\1<bo:mesAno>\2</bo:mesAno>"),
    ],
    "montantes_ano_contratual": [
        _POWER,
        (
            r"(<bo:montanteAnoContratual>)(<bo:(montanteMedioComercializado)>.*?</bo:\3>)",
            r"<bo:montanteEnergiaAnual>\2</bo:montanteEnergiaAnual>\1",
        ),
    ],
    "montantes_medios": [(r"(<bo:montanteMaximoModulacao>)<bo:valor>([^<]*)</bo:valor>", r"\1\2")],
    "montantes_modularizados": [
        (r"(<bo:montanteMaximoModulacao>)([^<]*)", r"\1<bo:valor>\2</bo:valor>")
    ],
    "medidas_faltantes": [
        (
            r"<bo:medidor>(<bo:codigo>[^<]*)[PR](</bo:codigo>)</bo:medidor>",
            r"<bo:pontoMedicao>\1\2</bo:pontoMedicao>",
        )
    ],
    "modelagens": [("bo:dataUltimaAlteracao>", "bo:dataFinalizada>")],
}


def _in_utc(match: re.Match[str]) -> str:
    return datetime.fromisoformat(match[0]).astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _with_fourteen_places(match: re.Match[str]) -> str:
    return f"{match[1]}.{match[2]:0<10}6789"


def styled_records(xml: str, dataset: str, tag: str, behaviour: Behaviour) -> str:
    if behaviour.alternative_spellings:
        for pattern, replacement in _SPELLINGS.get(dataset, ()):
            xml = re.sub(pattern, replacement, xml)
    if behaviour.unknown_element:
        xml = xml.replace(f"</{tag}>", f"<bo:campoNovo>novidade</bo:campoNovo></{tag}>")
    if behaviour.unfit_value and dataset not in TABLES:
        xml = re.sub(rf"(<bo:(?:{_TYPED_LEAVES})>)[^<]+", r"\1N/D", xml, count=1)
    if behaviour.long_decimals:
        xml = re.sub(r"(?<=<bo:valor>)(-?\d+)\.(\d{1,10})(?=<)", _with_fourteen_places, xml)
    if behaviour.nil_elements:
        open_ended = r"(?<=</bo:inicio>)(?=</bo:(vigencia|periodoVigencia|periodo)>)"
        xml = re.sub(open_ended, '<bo:fim xsi:nil="true"/>', xml)
    if behaviour.utc_times:
        xml = re.sub(r"\d{4}-\d\d-\d\dT[\d:]{8}-0[23]:00", _in_utc, xml)
    return xml


def _with_forbidden_character(xml: str) -> str:
    """At the end of the first name; else between elements."""
    marked, count = re.subn(r"(?=</bo:(nome|nomeReduzido|sigla)>)", "\x1a", xml, count=1)
    return marked if count else xml.replace("<soapenv:Body>", "<soapenv:Body>\x1a")


def encoded(xml: str, behaviour: Behaviour) -> bytes:
    """The bytes of a whole reply or fault."""
    if behaviour.forbidden_character:
        xml = _with_forbidden_character(xml)
    if behaviour.comments:
        xml = re.sub(r"(<\w+:\w+>)(?=<\w)", r"\1<!--Optional:-->", xml)
    if behaviour.pretty:
        xml = xml.replace("><", ">\n   <")
    if behaviour.other_prefixes:
        old = rf"(</?|xmlns:)({'|'.join(_PREFIXES)})(?=[:=])"
        xml = re.sub(old, lambda match: match[1] + _PREFIXES[match[2]], xml)
    if behaviour.character_references:
        xml = xml.encode("ascii", "xmlcharrefreplace").decode()
    if behaviour.latin1:
        # The comment sees to it that even a reply with no accent of its own is not UTF-8.
        return xml.replace(">", "><!--versão-->", 1).encode("latin-1", "xmlcharrefreplace")
    return xml.encode()
