"""The rows of a case, and what the brute force makes of them. A row is known by its number, `n`."""

import collections
import functools
import itertools
import random
import struct

from tests import brute
from tests.combined.cases import CONVERSATIONS, ONE_TEXT, TEXTS
from tests.sketches.truth import score as estimate

ROWS, KNOWN = 24, 8  # the first are the reference, the first source of a mix, the queries or the items
THRESHOLDS = [0.3, 0.8, 1.0]


@functools.cache
def records():
    """Each has two texts, from which every kind of value is made. Some are blank, equal, alike, or inside others."""
    chance = random.Random(5)
    pages = brute.pages(3, 14, templates=2, lengths=(60, 130))
    pages += [" ".join(pages[0].split()[5:45]), " ".join(pages[1].split()[:12]), "Short", "SHORT!"]
    pages += [f"Own start. {pages[2]}. Own end", pages[3], pages[3], pages[4].upper(), None, None]
    chance.shuffle(pages)
    answers = [" ".join(brute.words(30, "r")), " ".join(brute.words(31, "r")), "No"]
    return [
        {
            "n": n,
            "first": page,
            "second": page and chance.choice([*answers, *answers[:2]]),
            "quality": chance.choice([None, 0.5, 9.0, 10.0]),
            "reviewed": chance.choice([None, False, False, False, True]),
            "language": chance.choice([None, "en", "en"]),
        }
        for n, page in enumerate(pages)
    ]


def elements(record, kind):
    found = (record["first"] or "").split()
    return found if kind == "strings" else [brute.string_hash(word) - 2**63 for word in found]


@functools.cache
def sketch_of(items):
    """With 2,048 bits and seed 0. None for no items."""
    buckets = collections.Counter(brute.hashed_bucket(item % 2**64, 2048, 0) for item in set(items))
    bits = sum(1 << bucket for bucket, count in buckets.items() if count % 2)
    header = struct.pack("<QII", 1 | brute.key(0, 4) % 2**48 << 16, 2048, len(set(items)))
    return header + bits.to_bytes(256, "little") if items else None


class Truth:
    def __init__(self, case):
        self.kind, self.command, self.given = case.value, case.command, case.given
        without_signs = self.command in ("split", "decontaminate")
        self.shingle = self.given.get("shingle", "word:5" if without_signs else "text:5")
        self.threshold = self.given.get("threshold", 0.6 if self.command == "decontaminate" else 0.8)
        self.rows = records()
        self.by_containment = self.given.get("measure") == "containment"
        self.is_joined = self.given.get("join_columns") or (self.command == "split" and self.kind in CONVERSATIONS)

    def texts(self, n):
        row = self.rows[n]
        if self.kind not in CONVERSATIONS and self.kind != "two columns":
            return {"": row["first"] or ""}
        names = ["second"] if "roles" in self.given else ["first", "second"]
        return {name: row[name] or "" for name in names}

    def one_text(self, n):
        return "\n".join(filter(None, self.texts(n).values()))

    @functools.cache  # noqa: B019
    def fields(self, n):
        if self.kind not in TEXTS:
            found = elements(self.rows[n], self.kind)
            return {"": found} if found else {}
        return brute.as_fields(self.one_text(n) if self.is_joined else self.texts(n), self.shingle)

    def scorer(self, threshold):
        """Of two rows' fields."""
        if self.kind == "sketches":
            return lambda *both: estimate(*(sketch_of(tuple(one.get("", ()))) for one in both), threshold)
        return brute.least_share if self.by_containment else brute.least_field

    def groups(self, numbers):
        found = {}
        for n in numbers:
            found.setdefault(self.rows[n]["language"] if "group_by" in self.given else None, []).append(n)
        return found.values()

    def length(self, n):
        if self.kind not in TEXTS:
            return len(set(elements(self.rows[n], self.kind)))
        return len(self.one_text(n)) if self.is_joined else sum(map(len, self.texts(n).values()))

    def is_protected(self, n):
        return bool("protect" in self.given and self.rows[n]["reviewed"])

    def place_in_keep_order(self, n):
        keep, quality = self.given.get("keep"), self.rows[n]["quality"]
        if keep in ("quality:desc", "quality:asc"):
            key = quality is None, (quality or 0) * (-1 if keep.endswith("desc") else 1)
        elif keep == "longest":
            key = (-self.length(n),)
        else:
            key = (-sum(map(len, map(set, self.fields(n).values()))) if self.by_containment else 0,)
        return not self.is_protected(n), self.command == "mix" and n >= KNOWN, *key, n

    def removals(self, threshold):
        """{(n, the kept row's n, score)}"""
        unit, width = self.shingle.split(":")
        has_reference, within = self.command.startswith("against"), self.given.get("within", True)
        found = set()
        for group in self.groups(range(ROWS)):
            own = sorted((n for n in group if n >= KNOWN or not has_reference), key=self.place_in_keep_order)
            settled = [n for n in group if n not in own] + [n for n in own if self.is_protected(n) and within]
            removed, _ = brute.verdicts(
                {n: self.fields(n) for n in own if not self.is_protected(n)},
                threshold,
                int(width),
                spare=self.given.get("spare", True) and self.kind in TEXTS and unit != "char",
                reference={n: self.fields(n) for n in settled},
                within=within,
                score=self.scorer(threshold),
            )
            for n, kept, score in removed:  # a copy of a protected row names that, though a reference has one too
                copies = (one for one in settled if one in own and self.fields(one) == self.fields(n))
                found.add((n, next(copies, kept), score))
        return found

    def followers(self):
        """By transitive linkage: {n: the first of its cluster}."""
        clusters = brute.components(range(ROWS), self.pairs())
        order = sorted(range(ROWS), key=self.place_in_keep_order)
        firsts = {n: next(other for other in order if clusters[other] == clusters[n]) for n in order}
        return {n: first for n, first in firsts.items() if first != n and not self.is_protected(n)}

    def score(self, first, second):
        if self.command == "split" and not self.is_joined and self.kind != "sketches":  # any column against any other
            both = itertools.product(self.fields(first).values(), self.fields(second).values())
            return max((brute.jaccard(set(one), set(other)) for one, other in both), default=0)
        threshold = self.given.get("threshold", 1) if self.command == "rank" else self.threshold
        return self.scorer(threshold)(self.fields(first), self.fields(second))

    def pairs(self):
        every = (pair for group in self.groups(range(ROWS)) for pair in itertools.combinations(group, 2))
        return {(*pair, score) for pair in every if (score := self.score(*pair)) >= self.threshold}

    def ranking(self):
        found, least = set(), self.given.get("threshold", 0)
        for group in self.groups(range(ROWS)):
            for query in (n for n in group if n < KNOWN):
                scored = sorted((-score, n) for n in group if (score := self.score(query, n)) and score >= least)
                best = enumerate(scored[: self.given.get("k", 10)], 1)
                found |= {(query, n, rank, -score) for rank, (score, n) in best}
        return found

    def contained(self):
        """An item is one text, or a set. It is found in a row's columns together, or as the whole of one."""
        found, options = set(), (self.threshold, self.given.get("min_tokens", 8), self.shingle)
        for group in self.groups(range(ROWS)):
            items = {n: item(self.rows[n], self.kind) for n in group if n < KNOWN}
            if self.kind not in TEXTS:
                found |= brute.contained({n: elements(self.rows[n], self.kind) for n in group}, items, *options)
                continue
            shortest = options[1] if self.shingle.startswith("char") else max(options[1], int(self.shingle[5:]))
            options = self.threshold, shortest, self.shingle
            found |= brute.contained({n: self.one_text(n) for n in group}, items, *options)
            short = {n: text for n, text in items.items() if brute.token_count(text, self.shingle) < shortest}
            wholes = {"two columns": ["first", "second"], **dict.fromkeys(CONVERSATIONS, ("first",))}
            for name in () if self.is_joined else wholes.get(self.kind, ()):
                found |= brute.contained({n: self.texts(n).get(name, "") for n in group}, short, *options)
        return found

    def trimmed(self):
        assert self.kind in ONE_TEXT
        found = {}
        for group in self.groups(range(ROWS)):
            order = sorted(group, key=self.place_in_keep_order)
            found |= brute.trimmed({n: self.rows[n]["first"] for n in order})
        return found


def item(record, kind):
    """What `decontaminate` looks for: a part of a row, or the whole of a short one."""
    return " ".join((record["first"] or "").split()[:25]) if kind in TEXTS else elements(record, kind)[:25]
