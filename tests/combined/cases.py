"""Cases that cover every pair of a command, a kind of value, a frame or format, and an option's value.

A new one of any of these is added to its table here, and to `truth.py`.
"""

import itertools
import random
from typing import NamedTuple

REMOVING = {"dedup", "mix", "sweep", "against rows", "against an index"}
MATCHING = REMOVING | {"pairs", "cluster", "split", "rank"}
COMMANDS = MATCHING | {"decontaminate", "trim"}
ONE_TEXT = {"text", "nested text"}
CONVERSATIONS = {"conversation", "uneven conversation"}
TEXTS = ONE_TEXT | CONVERSATIONS | {"binary text", "two columns"}
UNSKETCHED = TEXTS | {"integers", "strings"}
VALUES = UNSKETCHED | {"sketches"}
FRAMES = {"spark", "pandas", "polars", "arrow", "dataset"}
FORMATS = {"parquet", "feather", "jsonl", "csv"}


class Option(NamedTuple):
    name: str
    value: object
    commands: set = COMMANDS
    values: set = VALUES
    carriers: set = FRAMES | FORMATS

    def __repr__(self):
        return f"{self.name}={self.value}"

    def __hash__(self):
        return hash(repr(self))


OPTIONS = [
    Option("threshold", 0.01, COMMANDS - {"trim", "sweep", "against an index"}),
    Option("threshold", 1, COMMANDS - {"trim", "sweep"}),
    Option("recall", 1.0, MATCHING - {"rank", "against an index"}),
    *(Option("shingle", one, COMMANDS - {"trim"}, TEXTS) for one in ("word:1", "char:9", "code:2", "text:1000")),
    Option("seed", 2**63 - 1, MATCHING),
    *(Option("num_bits", one, MATCHING - {"sweep"}, UNSKETCHED) for one in (1, 2**16)),
    Option("method", "minhash", MATCHING - {"sweep", "against an index"}, UNSKETCHED),
    *(Option("keep", one, REMOVING | {"trim"}) for one in ("longest", "quality:desc", "quality:asc")),
    Option("protect", "reviewed", REMOVING),
    Option("group_by", "language"),
    Option("linkage", "transitive", {"dedup"}),
    Option("spare", False, REMOVING),
    Option("measure", "containment", REMOVING, UNSKETCHED),
    Option("join_columns", True, COMMANDS - {"trim"}, CONVERSATIONS | {"two columns"}),
    Option("roles", "assistant", COMMANDS - {"trim"}, CONVERSATIONS),
    Option("within", False, {"against rows", "against an index"}),
    Option("count_col", "copies", {"dedup"}),
    *(Option("k", one, {"rank"}) for one in (1, 2**31 - 1)),
    *(Option("min_tokens", one, {"decontaminate"}) for one in (0, 30)),
    *(Option("snapshot", one, COMMANDS - {"rank"}) for one in (True, False)),
    Option("work_dir", "a folder"),
    Option("ids", "text"),
    Option(
        "ids", "none", COMMANDS - {"mix", "against rows", "against an index"}, carriers=FRAMES - {"spark"} | FORMATS
    ),
    Option("limit_scale", "0.00001"),
]
# The product refuses these together, and says so.
REFUSED = [
    {"measure=containment", other} for other in ("linkage=transitive", "method=minhash", "num_bits=1", "num_bits=65536")
] + [{"method=minhash", other} for other in ("recall=1.0", "threshold=0.01")]
MOST_OPTIONS = 4  # more would hide each other


class Case(NamedTuple):
    command: str
    value: str
    carrier: str
    options: tuple = ()

    def __repr__(self):
        return ", ".join(map(str, (*self[:3], *self.options)))

    @property
    def given(self):
        return {one.name: one.value for one in self.options}

    def pairs(self):
        return set(itertools.combinations(sorted(map(str, (*self[:3], *self.options))), 2))

    def is_possible(self):
        """Whether the carrier can hold the value, and the command takes both and the options."""
        held = {
            "csv": {"text", "two columns"},
            "jsonl": VALUES - {"binary text", "sketches"},
            "spark": VALUES - {"uneven conversation"},
        }
        names = {repr(one) for one in self.options}
        return (
            self.value in held.get(self.carrier, VALUES)
            and (self.command != "trim" or self.value in ONE_TEXT)
            and (self.command in MATCHING or self.value != "sketches")
            and (self.command != "mix" or self.carrier in FORMATS)
            and all(
                self.command in o.commands and self.value in o.values and self.carrier in o.carriers
                for o in self.options
            )
            and len(self.given) == len(self.options)
            and not any(refused <= names for refused in REFUSED)
        )


def covering_cases(seed):
    """For each pair that is still missing, a case that has it, and as many other missing pairs as a few tries find."""
    chance = random.Random(seed)
    plain = [Case(*one) for one in itertools.product(*map(sorted, (COMMANDS, VALUES, FRAMES | FORMATS)))]
    plain = [one for one in plain if one.is_possible()]
    chance.shuffle(plain)
    with_one = [new for one in plain for option in OPTIONS if (new := one._replace(options=(option,))).is_possible()]
    holders = {}
    for case in with_one:
        for pair in case.pairs():
            holders.setdefault(pair, []).append(case)
    for both in itertools.combinations(OPTIONS, 2):
        possible = (new for one in plain if (new := one._replace(options=both)).is_possible())
        if some := list(itertools.islice(possible, 20)):
            holders[tuple(sorted(map(repr, both)))] = some
    missing, cases = set(holders), []

    def gain(case):
        return len(case.pairs() & missing)

    for pair in chance.sample(sorted(holders), len(holders)):
        if pair in missing:
            case = max(chance.choices(holders[pair], k=30), key=gain)
            while len(case.options) < MOST_OPTIONS:
                longer = (case._replace(options=(*case.options, one)) for one in OPTIONS)
                best = max(filter(Case.is_possible, longer), key=gain, default=case)
                if gain(best) == gain(case):
                    break
                case = best
            cases.append(case)
            missing -= case.pairs()
    return cases
