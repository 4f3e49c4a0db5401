"""A commit merges only the chunks of ids that its answers bear on."""

import pyarrow.parquet as pq
import pytest

from harvester.catalog import DATASETS
from harvester.store import batches
from harvester.store.opening import reading
from harvester.store.parquet import Footer
from harvester.store.sources import sources_file
from harvester.store.write import commit
from harvester.store.write.answers import Answers
from tests.support.desk import MONTHLY

PROVENANCE = ["_transaction_id", "_harvested_at"]


@pytest.fixture(autouse=True)
def an_id_to_a_chunk(monkeypatch):
    monkeypatch.setattr(batches, "CHUNK_ROWS", 1)


def stored(root, name):
    """All that a dataset's partitions hold, but for when and in which reply it came."""
    found = {}
    with reading(root) as output:
        for partition, state in output.states.of(DATASETS[name]).items():
            file = pq.ParquetFile(output.layout.file(partition))
            sources = sources_file(output.states.sources(partition)).read()
            of_the_run = ["answer", "valid_from", "harvested_at", "transaction_id"]
            found[partition.name] = (
                file.read().drop_columns(PROVENANCE).to_pylist(),
                sources.drop_columns(of_the_run).to_pylist(),
                (Footer.of(file).sources, Footer.of(file).also),
                (
                    output.states.ranges(partition),
                    state.rows,
                    state.lost,
                    state.extent,
                    state.asked,
                ),
            )
    return found


@pytest.mark.parametrize(
    ("name", "by", "ids"),
    [
        (MONTHLY, "contracts", [2, 4, 1, 3]),
        ("montantes_medios", "contracts", [2, 4, 1, 3]),
        ("parcelas_ativo", "ativos", [3102, 3103, 3101]),
    ],
)
@pytest.mark.slow
def test_passing_ids_by_stores_what_merging_them_would(desk, monkeypatch, name, by, ids):
    def fill(root):
        for id in ids:
            assert desk.run(desk.job(name, periods="2021", **{by: [id]}), output=root).rows
        return stored(root, name)

    passed = fill(desk.folder / "passed")
    monkeypatch.setattr(Answers, "bears_on", lambda *arguments: True)

    assert passed == fill(desk.folder / "merged")


def test_one_more_contract_merges_no_other(desk, monkeypatch):
    desk.run(desk.job(MONTHLY, contracts=[1, 2, 4], periods="2021"))
    before, merge, merged = desk.rows(MONTHLY), commit.merge, []

    def noting(*arguments):
        outcome = merge(*arguments)
        merged.extend(outcome.rows["contrato_id"].to_pylist())
        return outcome

    monkeypatch.setattr(commit, "merge", noting)
    desk.run(desk.job(MONTHLY, contracts=[3], periods="2021"))

    assert merged == [3] * 12
    assert [row for row in desk.rows(MONTHLY) if row["contrato_id"] != 3] == before
    assert desk.command("verify").exit_code == 0


@pytest.mark.parametrize("asked", [{"parcelas": [41031]}, {"ativos": [3103]}], ids=["named", "own"])
def test_an_empty_answer_reaches_its_rows_among_others(desk, asked):
    desk.run(desk.job("parcelas_usina", ativos=[3101, 3103], periods="2021"))
    others = [row for row in desk.rows("parcelas_usina") if row["ativo_id"] != 3103]
    desk.market.withdraw("parcelas_usina")

    desk.run(desk.job("parcelas_usina", periods="2021", **asked), refresh=True)

    assert others and desk.rows("parcelas_usina") == others
