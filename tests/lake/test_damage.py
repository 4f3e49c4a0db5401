"""Files of a lake that something else has added, deleted or changed."""

import io
import json
import shutil
import zipfile
from datetime import date

import pyarrow.parquet as pq
import pytest

import harvester
from harvester.lake.documents import pack
from tests.lake.lakes import FILE, STATE, files_in, now, read, said, truth, year
from tests.support.desk import MONTHLY

FOLDER = STATE.rpartition("/")[0]
INDEX, PENDING, NOTES = f"{FOLDER}/index.zip", f"{FOLDER}/pending.zip", "_harvester/notes.zip"
NEXT, MANIFEST = STATE.replace("/state/", "/next/"), "_harvester_lake.json"
both_ways = pytest.mark.parametrize("option", ["output", "publish"])


@pytest.fixture
def past(desk, lake):
    """Fill the lake, restate a row, and give a moment before that with the rows of that moment."""
    lake.run(year(desk, [1, 2]))
    then = now(), truth(desk, [1, 2])
    desk.market.restate(MONTHLY, 1, date(2021, 3, 1), value="9.5")
    lake.run(year(desk, [1, 2]), refresh=True)
    return then


def run(desk, lake, option, contracts=(1, 2, 3)):
    return desk.command("run", desk.write(year(desk, contracts)), f"--{option}", lake.uri)


def fill_with_a_failure(desk, lake):
    desk.behaviour.bad_ids = {3: "3006"}
    assert run(desk, lake, "output").exit_code == 1
    desk.behaviour.bad_ids = {}


def assert_exact_or_refused(lake, past):
    try:
        rows = read(lake.uri, as_of=past[0])
    except harvester.OutputError as error:
        assert "its past is unknown" in str(error)
    else:
        assert rows == past[1]


@both_ways
def test_a_file_that_readers_would_count_is_named(desk, lake, option):
    lake.run(year(desk, [1, 2]))
    name = "part-0 (conflicted copy).parquet"
    copy = shutil.copy(lake.path / FILE, (lake.path / FILE).parent / name)

    done = run(desk, lake, option)

    assert (done.exit_code, done.stdout.count("is not ours")) == (1, 1)
    assert read(lake.uri) == truth(desk, [1, 2, 3])
    assert "is not ours" in said(desk, "verify", lake.uri)["faults"][0]
    copy.unlink()
    assert run(desk, lake, option).exit_code == 0


def test_anothers_file_in_a_partitions_place_is_named_and_kept(desk, lake):
    lake.run(year(desk, [1], "2020"))
    (lake.path / FILE).parent.mkdir()
    (lake.path / FILE).write_bytes(b"theirs")

    done = run(desk, lake, "output")

    assert (done.exit_code, (lake.path / FILE).read_bytes()) == (1, b"theirs")
    assert FILE in done.stdout
    assert said(desk, "plan", "job.yaml", "--output", lake.uri)["requests"] > 0


def truncate(path):
    path.write_bytes(path.read_bytes()[:-40])


def delete(path):
    path.unlink()


def remove_some_rows(path):
    pq.write_table(pq.ParquetFile(path).read().slice(5), path)


@pytest.mark.parametrize(
    ("option", "harm"), [("output", delete), ("output", truncate), ("publish", remove_some_rows)]
)
def test_rows_of_a_harmed_file_are_lost_until_they_are_fetched_again(desk, lake, option, harm):
    lake.run(year(desk, [1, 2]))
    harm(lake.path / FILE)

    with pytest.raises(harvester.OutputError, match="has lost 24 rows"):
        read(lake.uri)
    assert not lake.is_sound()
    assert "lost" in desk.command("status", lake.uri).stdout
    assert said(desk, "plan", desk.write(year(desk, [1])), "--output", lake.uri)["requests"] > 0
    run(desk, lake, option, [1])
    with pytest.raises(harvester.OutputError, match="has lost"):
        read(lake.uri, contracts=2)

    assert run(desk, lake, option).exit_code == 0
    assert lake.amounts() == read(lake.uri) == truth(desk, [1, 2, 3])
    assert (lake.changes(), lake.is_sound()) == ([], True)


@pytest.mark.parametrize("harm", [delete, truncate, remove_some_rows])
def test_an_output_that_publishes_replaces_a_harmed_file(desk, lake, harm):
    run(desk, lake, "publish")
    harm(lake.path / FILE)

    result = desk.run(year(desk, [1]), publish=lake.uri)

    assert (result.complete, result.requests, result.published_files) == (True, 0, 1)
    assert lake.amounts() == truth(desk, [1, 2, 3])


@both_ways
@pytest.mark.parametrize("names", [[FILE], [STATE, NEXT, INDEX]], ids=["rows", "state"])
@pytest.mark.slow
def test_an_older_copy_that_is_put_back_costs_only_requests(desk, lake, option, names):
    lake.run(year(desk, [1, 2]))
    older = files_in(lake.path)
    desk.market.restate(MONTHLY, 1, date(2021, 3, 1), value="9.5")
    desk.market.withdraw(MONTHLY, 2, date(2021, 4, 1))
    lake.run(year(desk, [1, 2, 3]), refresh=True)
    for name in names:
        (lake.path / name).write_bytes(older[name])

    assert run(desk, lake, option).exit_code == 0

    assert lake.amounts() == read(lake.uri) == truth(desk, [1, 2, 3])
    assert lake.is_sound()


def repacked(content, change, **more):
    """Return a state file whose document has gone through `change`, with more members."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["document.json"] = json.dumps(change(json.loads(members["document.json"])))
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in (members | more).items():
            archive.writestr(name, member)
    return packed.getvalue()


def with_leaves(value, change):
    if isinstance(value, dict):
        return {key: with_leaves(each, change) for key, each in value.items()}
    return [with_leaves(each, change) for each in value] if type(value) is list else change(value)


def with_text_for_numbers(document):
    content = with_leaves(document["content"], lambda leaf: str(leaf) if leaf else leaf)
    return document | {"content": content}


def with_paths(content):
    """Put a path in the place of every text, in a file that has the right checksum."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        text, *parts = map(archive.read, archive.namelist())
    document = json.loads(text)["content"]
    return pack(with_leaves(document, lambda x: "../../outside" if type(x) is str else x), parts)


HARMS = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "one byte changed": lambda content: content[:60] + bytes([content[60] ^ 1]) + content[61:],
    "another shape": lambda content: repacked(content, lambda d: d | {"content": [[1]]}),
    "text for numbers": lambda content: repacked(content, with_text_for_numbers),
    "paths for text": with_paths,
    "another compression": lambda content: content.replace(b"\0\0\x08\0", b"\0\0\x0c\0"),
    "a member with a path": lambda content: repacked(content, dict, **{"../../outside": b"x"}),
    "not Parquet": lambda content: repacked(content, dict, **{"0.parquet": b"x"}),
}


def test_each_kind_of_damage_to_a_state_is_found(desk, lake):
    lake.run(year(desk, [1]))
    whole = (lake.path / STATE).read_bytes()

    for harm in HARMS.keys() - {"paths for text"}:
        (lake.path / STATE).write_bytes(HARMS[harm](whole))

        assert f"{STATE} is damaged" in str(said(desk, "verify", lake.uri)["faults"]), harm


@pytest.mark.parametrize("name", [STATE, NEXT, INDEX, PENDING, NOTES])
@pytest.mark.parametrize(
    ("option", "harm"), [("publish", "truncated"), ("output", "paths for text")]
)
@pytest.mark.slow
def test_a_damaged_state_file_is_rebuilt_and_loses_no_row(desk, lake, past, option, name, harm):
    fill_with_a_failure(desk, lake)
    (lake.path / name).write_bytes(HARMS[harm]((lake.path / name).read_bytes()))

    assert read(lake.uri) == truth(desk, [1, 2])
    assert_exact_or_refused(lake, past)
    for command in ("status", "verify", "changes"):
        assert desk.command(command, lake.uri).exit_code in (0, 1)
    assert run(desk, lake, option).exit_code == 0

    assert lake.amounts() == truth(desk, [1, 2, 3])
    assert (read(lake.uri, as_of=past[0]), len(lake.changes())) == (past[1], 1)
    assert lake.is_sound()
    assert not list(desk.folder.parent.rglob("outside*"))


@both_ways
def test_an_edited_file_with_no_state_keeps_the_rows_that_it_has(desk, lake, option):
    lake.run(year(desk, [1, 2]))
    shutil.rmtree(lake.path / "_harvester")
    remove_some_rows(lake.path / FILE)

    assert run(desk, lake, option, [1]).exit_code == 0

    assert lake.amounts() == truth(desk, [1, 2])


@pytest.mark.parametrize(("option", "harm"), [("output", truncate), ("publish", delete)])
def test_a_lake_with_none_of_its_state_keeps_its_rows(desk, lake, past, option, harm):
    for path in [*lake.path.rglob("*.zip"), lake.path / MANIFEST]:
        harm(path)

    assert read(lake.uri) == truth(desk, [1, 2])
    assert run(desk, lake, option, [3]).exit_code == 0

    assert lake.amounts() == truth(desk, [1, 2, 3])
    assert_exact_or_refused(lake, past)
    assert lake.is_sound()


@pytest.mark.parametrize(
    ("name", "why"),
    [*((name, "format 4") for name in (STATE, INDEX, PENDING, NOTES, MANIFEST)), (STATE, "limit")],
)
def test_a_state_file_that_is_newer_or_too_large_is_named_and_kept(
    desk, lake, monkeypatch, name, why
):
    fill_with_a_failure(desk, lake)
    path = lake.path / name
    if name == MANIFEST:
        content = json.dumps(json.loads(path.read_bytes()) | {"format": 4}).encode()
    elif why == "limit":
        monkeypatch.setattr("harvester.lake.documents.LARGEST_FILE", 10**6)
        content = repacked(path.read_bytes(), dict, more=bytes(10**6))
    else:
        content = repacked(path.read_bytes(), lambda document: document | {"format": 4})
    path.write_bytes(content)

    for option in ("output", "publish"):
        done = run(desk, lake, option)

        assert (done.exit_code, why in done.output, path.read_bytes()) == (1, True, content)
        assert name == MANIFEST or name in done.output
    assert lake.amounts() in (truth(desk, [1, 2]), truth(desk, [1, 2, 3]))
