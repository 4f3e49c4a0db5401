"""The fast reader gives what the thorough one does, or stands aside."""

import random
from copy import deepcopy

import pytest
from lxml import etree

from harvester.catalog import DATASETS
from harvester.soap import rows
from harvester.soap.question import Question, Scope
from harvester.soap.reply import parse_reply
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


@pytest.mark.parametrize("name", [HOURLY, "medidas_finais"])
def test_a_damaged_page_reads_the_same_either_way(desk, monkeypatch, name):
    body, chance, service = page_of(desk, name), random.Random(1), DATASETS[name].service
    question = Question(Scope.stored(name, "", "{}", 1), ("",), ALWAYS)
    swept = 0

    for _ in range(250):
        reply = parse_reply(damaged(body, service.records.split("/")[-1], chance), service)
        swept += rows.sweep(question.dataset, reply.records) is not None
        fast = rows.read_rows(question, reply, 0)
        with monkeypatch.context() as patch:
            patch.setattr(rows, "sweep", lambda *arguments: None)
            assert fast == rows.read_rows(question, reply, 0)

    assert 25 < swept < 225
