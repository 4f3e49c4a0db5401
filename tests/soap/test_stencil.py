"""The fast reader gives what the thorough one does, or stands aside."""

import random
import re
from copy import deepcopy
from dataclasses import replace

import pytest
from lxml import etree

from harvester.catalog import DATASETS
from harvester.soap.query import Query, QueryTemplate
from harvester.soap.reply import Unreadable, parse_reply, parse_whole
from harvester.soap.rows import read_rows
from harvester.soap.stencil import Stencilled
from harvester.soap.walk import cells_of
from harvester.timeline import ALWAYS
from tests.support.desk import HOURLY

XSI_NIL = "{http://www.w3.org/2001/XMLSchema-instance}nil"


def wrap(element):
    etree.SubElement(element, element.tag).text, element.text = element.text, None


DAMAGE = [
    lambda e: e.getparent().remove(e),
    lambda e: e.addnext(deepcopy(e)),
    lambda e: e.getparent().insert(0, e),
    lambda e: e.getparent().getparent().append(e),
    lambda e: e.getparent().getparent()[0].append(e),
    lambda e: e.clear(),
    lambda e: e.set("novo", "1"),
    lambda e: e.set(XSI_NIL, "true"),
    lambda e: setattr(e, "text", "N/D"),
    lambda e: setattr(e, "text", "a<b&c>\r\n é"),
    lambda e: setattr(e, "text", etree.CDATA("12")),
    lambda e: setattr(e, "text", " "),
    lambda e: setattr(e, "tail", "solto"),
    lambda e: setattr(e, "tag", "{urn:other}" + etree.QName(e).localname),
    lambda e: setattr(e, "tag", "campoNovo"),
    lambda e: e.append(etree.Comment("<x>1</x>")),
    wrap,
]
SCRAPS = [
    *(b"<", b">", b"&", b"&#49;", b"&amp;", b"&nbsp;", b"]]>", b"<!--", b"-->", b"<!-- c -->"),
    *(b"<?p ?>", b"\x00", b"\x1a", b"\r", b"\r\n ", b"\xe9", b"\xc3\xa9", b"\xef\xbf\xbf", b"1"),
    *(b"<a>", b"</a>", b"<a>1</a>", b"<a b='>1'/>", b"<x:a>1</x:a>", b"<![CDATA[<a>1</a>]]>"),
]


def page_of(desk, name):
    job = desk.job(name, periods="2021-03-01..2021-03-02", contracts=[1], pontos="SINTET3101-01")
    desk.run(job)
    return desk.command("trace", desk.sandbox.requests[0].transaction_id, "--raw").stdout_bytes


def damaged(body, record_name, chance):
    root = etree.fromstring(body)
    records = list(root.iter(f"{{*}}{record_name}"))
    for _ in range(chance.randint(1, 3)):
        damage, place = chance.choice(DAMAGE), chance.random()
        for record in chance.choice([records, [chance.choice(records)], records[:1]]):
            if inside := list(record.iterdescendants(etree.Element)):
                damage(inside[int(place * len(inside))])
    return etree.tostring(root, pretty_print=chance.random() < 0.2)


def mangled(body, chance):
    """Damage to the bytes, once or in every record, most of which breaks the XML."""
    place = chance.randrange(len(body))
    target = chance.choice(re.findall(rb"<[^<>]+>", body))
    scrap = chance.choice(SCRAPS)
    return chance.choice(
        [
            body[:place] + scrap + body[place:],
            body[:place] + body[place + chance.randint(1, 40) :],
            body.replace(target, target + scrap),
            body.replace(target, scrap + target),
            body.replace(target, target + scrap, 1),
        ]
    )


def read(parse, body, name):
    try:
        reply = parse(body, DATASETS[name].service)
    except Unreadable as refusal:
        return str(refusal), False
    rows = read_rows(Query(QueryTemplate.stored(name, "", "{}", 1), ("",), ALWAYS), reply, 0)
    header = replace(reply, records=len(reply.records))
    return (header, rows), isinstance(reply.records, Stencilled)


@pytest.mark.parametrize("name", [HOURLY, "medidas_finais", "pld_horario"])
@pytest.mark.slow
def test_a_damaged_page_reads_the_same_either_way(desk, name):
    body, chance, stencilled = page_of(desk, name), random.Random(1), 0
    record_name = DATASETS[name].service.records.split("/")[-1]

    for _ in range(60):
        for page in (damaged(body, record_name, chance), mangled(body, chance)):
            fast, by_stencil = read(parse_reply, page, name)
            stencilled += by_stencil
            assert fast == read(parse_whole, page, name)[0]

    assert 12 < stencilled < 108


@pytest.mark.parametrize(("before", "after"), [(b"<!--", b"-->"), (b"<![CDATA[", b"]]>")])
def test_records_inside_a_comment_are_not_records(desk, before, after):
    body = page_of(desk, HOURLY)
    records = re.findall(rb"<\w+:montanteEnergia>.*?</\w+:montanteEnergia>", body)

    for hidden in (records[:-1], records[1:], records[3:9], records):
        text = b"".join(hidden)
        page = body.replace(text, before + text + after)
        assert read(parse_reply, page, HOURLY)[0] == read(parse_whole, page, HOURLY)[0]


@pytest.mark.parametrize("position", [0, 20, 47])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b">MWh<", b">kWh<"),
        (b">1<", b">2<"),
        (b">1<", b">12<"),
        (b":valor>", b":vxlor>"),
        (b":inicio>", b":inicia>"),
        (b"</bo:contrato>", b"</bo:contratx>"),
    ],
)
def test_one_record_that_differs_where_the_others_agree_is_read_as_it_is(desk, position, old, new):
    """Most changes keep the record's length, which is all that the fastest pattern looks at."""
    body = page_of(desk, HOURLY)
    record = re.findall(rb"<\w+:montanteEnergia>.*?</\w+:montanteEnergia>", body)[position]
    page = body.replace(record, record.replace(old, new))

    as_it_is = read(parse_whole, page, HOURLY)[0]

    assert read(parse_reply, page, HOURLY)[0] == as_it_is
    assert as_it_is != read(parse_whole, body, HOURLY)[0]


@pytest.mark.parametrize("indented", [False, True])
def test_only_the_texts_that_change_are_captured(desk, indented):
    page = etree.tostring(etree.fromstring(page_of(desk, HOURLY)), pretty_print=indented)

    ((_, texts),) = parse_reply(page, DATASETS[HOURLY].service).records.shapes

    hours, amounts = texts.values()
    assert (hours[0], hours[-1]) == ("2021-03-01T00:00:00-03:00", "2021-03-02T23:00:00-03:00")
    assert len(amounts) == 48
    assert read(parse_reply, page, HOURLY)[0] == read(parse_whole, page, HOURLY)[0]


def test_a_regular_page_is_never_parsed_whole(desk):
    reply = parse_reply(page_of(desk, HOURLY), DATASETS[HOURLY].service)
    reply.records._parse = None

    assert cells_of(DATASETS[HOURLY], reply.records).count == 48
