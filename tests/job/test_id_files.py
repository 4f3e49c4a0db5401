import zipfile

import openpyxl
import pytest

from harvester.errors import JobError
from harvester.job import tables, workbooks
from harvester.job.loader import load_job

IDS = (1024568, 999)
TABLE = "Nome;Código\nGeração;1024568\nSão João;999\n"
ASKED_BY = {"contracts": "montantes_mensais", "cnpjs": "participantes", "pontos": "medidas_finais"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "ids"


def read(path, content=None, name="contracts", **source):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    job = {"periods": 2024, name: {"file": path, **source}, "datasets": [ASKED_BY[name]]}
    return load_job(job).tasks[0].lists[name]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_every_encoding_reads_alike(path, encoding, line_end):
    assert read(path, TABLE.replace("\n", line_end).encode(encoding), column="Código") == IDS


@pytest.mark.parametrize(
    "content",
    [
        TABLE.replace(";", ","),
        TABLE.replace(";", "\t"),
        "sep=;\n" + TABLE,
        "Carteira, em 31/01/2024;\n;\n\n" + TABLE,
        "Código\n\n" + TABLE,
        TABLE.replace("Código", " CODIGO\u00a0"),
        TABLE.replace("\n", "\n;\n\n"),
        TABLE + "Sem contrato; \n",
        TABLE + TABLE,
        TABLE + "Total;1.025.567\n",
        TABLE.encode() + "Ilhéus;999\n".encode("cp1252"),
        "#;Código\n1;1024568\n2;999\n",
        "Nome;Código\nA;\u00a01.024.568\u00a0\nB;999,00\n",
        'Nome,Código\n"A; B,\nC",1024568.0\nD, "999"\n',
        'Nome,Código\nA,"1,024,568"\nB,999\n',
        "Código\n1024568,0\n999,0\n",
        "1024568\n999\n",
    ],
)
def test_named_column_reads_like_the_clean_file(path, content):
    assert read(path, content, column="Código") == IDS


@pytest.mark.parametrize(
    "content",
    [
        "1024568\n999",
        "Contrato\n1024568\n\n999\n",
        "Carteira 2024, revisada\n\nNº CCEE\n1.024.568\n999\n",
        "# da carteira\n1024568\n#123\n999\n",
        "1024568,0\n999,0\n",
        ";Contrato;\n;1024568;\n;999;\n",
    ],
)
def test_single_column_needs_no_name(path, content):
    assert read(path, content) == IDS


@pytest.mark.parametrize("header", ["", "Ponto\n", "PONTO_MEDICAO\n", "Pontos de medição\n"])
def test_header_is_not_taken_for_a_code(path, header):
    assert read(path, header + "DFSTB08\n0123\n", "pontos") == ("DFSTB08", "0123")


def test_points_are_read_from_ccees_metering_export(path):
    rows = [
        "Medidas",
        "Agente;Ponto / Grupo;Hora",
        "A;RSPAL-ENTR101 (L);1",
        "A;RSPAL-ENTR101 (L);2",
    ]
    content = "\n".join([*rows, "A;SPX_ENTR102(L);1"])
    assert read(path, content, "pontos", column="Ponto / Grupo") == ("RSPAL-ENTR101", "SPX_ENTR102")
    assert read(path, "RSPAL-ENTR101 (L)\n", "pontos") == ("RSPAL-ENTR101",)


@pytest.mark.parametrize(
    "text",
    ["Total", "n/a", "NULL", "Fábrica", "UHE SUL 1", "01/02/2024", "2024-02-01", "12:00", "7.5"],
)
def test_text_that_is_no_point_is_refused_with_its_row(path, text):
    with pytest.raises(JobError, match=f"row 3: '{text}'"):
        read(path, f"Ponto\nDFSTB08\n{text}\nDFSTB09\n", "pontos")


@pytest.mark.parametrize(("name", "id"), [("contracts", 1024568), ("pontos", "DFSTB08")])
@pytest.mark.parametrize(
    "closing",
    [
        'Total;7\n\n"Filtros aplicados:\nAno é 2023"',
        "\nApplied filters:\nContrato is 1024568, or 999\nAno is 2023",
        "Total Geral;7\nNenhum filtro aplicado",
        "Grand Total;7\nDocumento de uso interno",
        "Fonte: CCEE\nRelatório gerado em 01/02/2024;Página 1 de 1",
        "(1 row affected)",
    ],
)
def test_closing_rows_of_an_export_are_skipped(path, name, id, closing):
    assert read(path, f"Código;MWh\n{id};7\n{closing}\n", name, column="Código") == (id,)


@pytest.mark.parametrize("client", ["Fonte: Nova", "Total Energia", "Página 1"])
def test_last_client_is_not_taken_for_a_closing_row(path, client):
    content = TABLE.replace("São João", client) + "Contagem;2\nFonte: CCEE\n"
    assert read(path, content, column="Código") == IDS


def test_cnpjs_are_mended(path):
    content = "CNPJ\n1234567000195\n11.222.333/0001-81\nAB.CDE.345/01DE-35\n"
    assert read(path, content, "cnpjs") == ("01234567000195", "11222333000181", "ABCDE34501DE35")


@pytest.mark.parametrize(
    ("content", "source", "said"),
    [
        ("12a\n999\n", {}, "ids, row 1: '12a' is not a valid contract"),
        ("CT 1024568\n999\n", {}, "row 1: 'CT 1024568'"),
        ("Contrato\nn/a\n999\n", {}, "row 2: 'n/a'"),
        ("#N/D\n999\n", {}, "row 1: .* shows an error"),
        ("CNPJ\n1,23457E+13\n", {"name": "cnpjs"}, "row 2: .* scientific notation"),
        ("Contrato;Ativo\n1;2\n", {}, "2 columns that could be meant"),
        ("Código;codigo\n1;2\n", {"column": "Código"}, "row 1 has two columns named"),
        (TABLE, {"column": "Codgo"}, "did you mean 'Código'"),
        ("Ativo\n1\n", {"column": "Contrato"}, "no column 'Contrato'"),
        ("Nome,Código\nA, 2,3\n", {"column": "Código"}, "row 2: it has more cells"),
        ('Código;Nome\n1;"A\n2;B\n', {"column": "Código"}, "row 2 has a quote that is not closed"),
        (TABLE + "Total;3\n", {"column": "Código"}, "row 4: .* totals"),
        (TABLE + "Total;5\nFonte: CCEE\n", {"column": "Código"}, "row 4: .* totals"),
        ("Contrato\n1\nTotal\n12a\n", {}, "row 4: '12a'"),
        ("Contrato\n1\nainda sem código\nTotal\n", {}, "row 3: 'ainda"),
        (
            TABLE + "\nExported data exceeded the allowed volume. Some data may have been omitted.",
            {"column": "Código"},
            "row 5 says that the export was cut short",
        ),
        ("<html><p>Login</p></html>", {}, "web page"),
        ("Nome;Código\nA;\n", {"column": "Código"}, "the column is empty"),
        ("LOCAL\nDFSTB08\n", {"name": "pontos"}, "a header or a code"),
        ("\n\n", {}, "is empty"),
        (TABLE, {"sheet": "A"}, "no sheets"),
        (b"\xd0\xcf\x11\xe0\x00", {}, "has a password"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        (b"%PDF\x00\x01\x02\x03\x04\x05", {}, "not text"),
        (None, {}, "no such file"),
    ],
)
def test_doubtful_file_is_refused_with_row_and_cause(path, content, source, said):
    with pytest.raises(JobError, match=said):
        read(path, content, **source)


@pytest.mark.parametrize("name", ASKED_BY)
def test_env_file_named_as_a_list_is_not_shown(path, name):
    with pytest.raises(JobError) as refusal:
        read(path, "1\nCCEE_PASSWORD=hunter2\n", name)
    assert "hunter2" not in str(refusal.value)


def test_sheet_is_chosen_by_name_and_never_guessed(path):
    workbook(path, Antiga=[["Contrato"], [1]], Geração=[["Contrato"], [1024568], [999]])
    assert read(path, sheet="geracao") == IDS
    with pytest.raises(JobError, match="set `sheet` to 'Antiga' or 'Geração'"):
        read(path, column="Contrato")
    with pytest.raises(JobError, match="did you mean Antiga"):
        read(path, sheet="Antigo")


def test_zip_bomb_is_not_unpacked(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(workbooks.MAX_UNPACKED_BYTES + 1))
    with pytest.raises(JobError, match="unpacks to more than 50 MiB"):
        read(path)


def test_oversized_files_are_refused(path):
    with pytest.raises(JobError, match="limit of 20 MiB"):
        read(path, b"1" * (tables.MAX_FILE_BYTES + 1))
    with pytest.raises(JobError, match="cells"):
        read(path, "1\n" * (tables.MAX_CELLS + 1))
