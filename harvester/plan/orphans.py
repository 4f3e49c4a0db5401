"""Finds rows that a job once asked for, and that no job keeps up to date any more.

Only CCEE's answer or `harvester drop` removes a row. So the amounts of a contract that `from:` no
longer finds stay in the output, and so do rows under a profile that the job has stopped using.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from harvester.catalog.model import Dataset
from harvester.catalog.values import Id
from harvester.plan.job_notes import JobNote
from harvester.plan.requested import Requested
from harvester.soap.query import NO_ID
from harvester.text import abridged
from harvester.timeline import Span, intersect

_IDS_SHOWN = 12


def orphaned(
    before: JobNote, wanted: Requested, periods: Sequence[Span], discovers: bool, rows: Requested
) -> Requested:
    """Return the held `rows` in `periods` that the job asked for before, and no longer does.

    `before` is the note of the job's last run, and `wanted` is what this run asks for. Rows count
    if the job now uses another profile for them. With `discovers`, they also count if discovery no
    longer finds their id. An id that the user removed from a written list does not count.
    """
    profiles: dict[tuple[str | None, str], set[int]] = defaultdict(set)
    for (template, id), _ in wanted:
        profiles[template.by, id].add(template.profile)
    used = {profile for own in profiles.values() for profile in own}
    kept = []
    for key, spans in (before.wanted | before.orphaned) & rows:
        template, id = key
        if under := profiles.get((template.by, id)):
            is_orphaned = template.profile not in under
        elif id == str(template.profile) and not before.discovered[key]:
            # A dataset that is asked by the job's own profile has that profile as its id.
            is_orphaned = template.profile not in used
        else:
            is_orphaned = discovers and bool(before.orphaned[key] or before.discovered[key])
        if is_orphaned and not template.is_probe:
            kept.append((key, intersect(spans, periods)))
    return Requested(kept)


def describe_orphans(dataset: Dataset, rows: Requested, wanted: Requested) -> Iterator[str]:
    """Yield warnings about held `rows` that no job keeps up to date, with how to remove them.

    There is one for each id list whose ids are no longer found, and one for each profile that is no
    longer used. `wanted`, which is what the job asks for now, shows which case applies.
    """
    still_asked = {(template.by, id) for (template, id), _ in wanted}
    by_list: dict[str, set[Id]] = defaultdict(set)
    by_profile: dict[int, set[Id]] = defaultdict(set)
    for (template, id), _ in rows:
        if template.by is None or (template.by, id) in still_asked or id == str(template.profile):
            by_profile[template.profile].add(template.id_of(id))
        else:
            by_list[template.by].add(template.id_of(id))
    drop = f"harvester drop {dataset.name}"
    for name, ids in sorted(by_list.items()):
        listed = sorted(ids, key=str)
        some = ",".join(map(str, listed[:_IDS_SHOWN])) + ",..." * (len(ids) > _IDS_SHOWN)
        yield (
            f"{dataset.name} keeps rows of {name} {abridged(listed, _IDS_SHOWN)}, which `from:` no "
            "longer finds, so they are not asked for again. To keep them up to date, list those "
            f"ids in a job. To remove them: `{drop} --{name.replace('_', '-')} {some}`"
        )
    for profile, ids in sorted(by_profile.items()):
        named = abridged(sorted(ids - {NO_ID, profile}, key=str), _IDS_SHOWN)
        yield (
            f"{dataset.name} keeps rows{named and f' of {named}'} that were fetched under profile "
            f"{profile}. The job no longer uses that profile for them, so they are not asked for "
            f"again. To remove those that no other query returns: `{drop} --set perfil={profile}`"
        )
