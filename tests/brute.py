"""The definitions in plain Python. Nothing here comes from spark_bcs."""

import hashlib
import itertools
import random
import re
import unicodedata
from collections import Counter
from operator import eq

import regex

_ALONE = r"\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}\p{sc=Lao}\p{sc=Khmer}\p{sc=Myanmar}"
_IN_TOKEN = r"\p{L}\p{M}\p{N}"
_TOKEN = regex.compile(rf"(?V1)[[{_IN_TOKEN}]&&[{_ALONE}]]|[[{_IN_TOKEN}]--[{_ALONE}]]+")
_RUN = regex.compile(f"[{_IN_TOKEN}]+")
_CODE = regex.compile(rf"(?V1)[[{_IN_TOKEN}_]--[{_ALONE}]]+|.", regex.DOTALL)
_FORMAT = regex.compile(r"\p{Cf}")
_DIGITS = set("0123456789")
_DASHES = dict.fromkeys([0x2010, 0x2012, 0x2013, 0x2212], "-")
MASK = 2**64 - 1
GOLDEN = 0x9E3779B97F4A7C15


def fold(text):
    return _FORMAT.sub("", unicodedata.normalize("NFKC", text).casefold())


def _is_sign(left, gap, right, at):
    """`left` and `right` are the tokens round the gap, or empty."""
    one, before, after = gap[at], (left + gap[:at])[-1:], (gap[at + 1 :] + right)[:1]
    if one in ">|":
        return bool(left) and not set(gap[:at]) & set("\n\r")
    if one in ".,:":
        return after in _DIGITS
    if one == "!":
        return before in _DIGITS or after == "="
    if one == "-":
        by_number = left[-1:] in _DIGITS or right[:1] in _DIGITS
        opens_word = right and at == len(gap) - 1 and (at > 0 or not left)
        between_letters = all(len(word) == 1 and word.isascii() for word in (left, right))
        return "-" not in (before, after) and (by_number or opens_word or between_letters)
    return one in "^*/%#&\\@()[]{}" or (unicodedata.category(one) in ("Sm", "Sc", "So") and one != "\ufffd")


def _signed(folded):
    """Tokens as (signs before, word, signs after)."""
    found, signs = _TOKEN.findall(folded), []
    for left, gap, right in zip(["", *found], _TOKEN.split(folded.translate(_DASHES)), [*found, ""]):
        every = "".join(one for at, one in enumerate(gap) if one != " " and _is_sign(left, gap, right, at))
        signs.append("".join(one * min(len([*run]), 3) for one, run in itertools.groupby(every)))
    return [(signs[at], word, signs[-1] if at == len(found) - 1 else "") for at, word in enumerate(found)]


def tokens_of(text, unit):
    if unit == "code":
        return [token for token in _CODE.findall(text or "") if not token.isspace()]
    folded = fold(text or "")
    if not _TOKEN.search(folded):
        return ["".join(folded.split())] if folded.strip() else []
    if unit == "char":
        return list(" ".join(_RUN.findall(folded)))
    return _signed(folded) if unit == "text" else _TOKEN.findall(folded)


def windows(tokens, width):
    return [tuple(tokens[start : start + width]) for start in range(max(len(tokens) - width + 1, 1)) if tokens]


def shingles(text, setting="text:5"):
    unit, width = setting.split(":")
    return set(windows(tokens_of(text, unit), int(width)))


def token_count(value, setting="word:5"):
    if not isinstance(value, str):
        return len(as_set(value))
    if setting.startswith("code"):
        return sum(not token.isspace() for token in _CODE.findall(value))
    return len(_TOKEN.findall(fold(value)))


def contained(rows, items, threshold=0.6, min_tokens=8, setting="word:5"):
    """A short item is found only in a row that equals it. A long line counts by itself, unless four items have it."""
    unit, width = setting.split(":")
    fewest = max(20, min_tokens, 0 if unit == "char" else int(width))
    lines = {
        item: {tuple(tokens_of(one, unit)): one for one in value.split("\n") if token_count(one, setting) >= fewest}
        for item, value in items.items()
        if isinstance(value, str) and "\n" in value
    }
    holders = Counter(line for own in lines.values() for line in own)
    sets, found = {row: as_set(value, setting) for row, value in rows.items()}, set()
    for item, value in items.items():
        whole, is_short = as_set(value, setting), token_count(value, setting) < min_tokens
        parts = [whole, *(shingles(one, setting) for line, one in lines.get(item, {}).items() if holders[line] < 4)]
        for row, own in sets.items() if whole else ():
            score = max(len(part & own) / len(part) for part in parts)
            if score >= threshold and (not is_short or whole == own):
                found.add((row, item, score))
    return found


def conversation(turns, roles=None):
    """`turns` are (role, text), or (role, [the texts of its parts])."""
    texts = []
    for role, said in turns or ():
        role = {"human": "user", "gpt": "assistant"}.get(role, role)
        text = "\n".join(filter(None, said)) if isinstance(said, list) else said
        if text and (roles is None or role in roles):
            texts.append(hashlib.sha256(text.encode()).hexdigest()[:16] if role == "system" else text)
    return "\n".join(texts)


def as_set(value, setting="text:5"):
    return shingles(value, setting) if isinstance(value, str) else set(value or ()) - {None}


def jaccard(first, second):
    shared = len(first & second)
    return shared / (len(first) + len(second) - shared) if shared else 0.0


def pairs(sets, threshold):
    scored = ((a, b, jaccard(sets[a], sets[b])) for a, b in itertools.combinations(sorted(sets), 2))
    return {row for row in scored if row[2] >= threshold}


def removals(sets, threshold, order=None):
    kept, removed = [], set()
    for row in order or sorted(sets):
        best = max(kept, key=lambda other: jaccard(sets[row], sets[other]), default=None)
        if best is not None and jaccard(sets[row], sets[best]) >= threshold:
            removed.add((row, best, jaccard(sets[row], sets[best])))
        else:
            kept.append(row)
    return removed


# Fields and sparing. A row is {field: its shingles in order}, without the fields that are blank.


def as_fields(value, setting="text:5"):
    """Of a text, or of {name: text}. A name that starts with "=" is of a field that must be equal."""
    unit, width = setting.split(":")
    texts = value if isinstance(value, dict) else {"": value}
    found = {
        name: [text] if str(name).startswith("=") else windows(tokens_of(text, unit), int(width))
        for name, text in texts.items()
        if text
    }
    return {name: sequence for name, sequence in found.items() if sequence}


def least_field(first, second):
    scores = (jaccard(set(first.get(name, ())), set(second.get(name, ()))) for name in {*first, *second})
    return min(scores, default=0.0)


def own_runs(sequence, kept, width):
    """The lengths of the runs of tokens that lie in no shingle that `kept` has."""
    is_own = [True] * (len(sequence) + width - 1)
    for start, shingle in enumerate(sequence):
        if shingle in kept:
            is_own[start : start + width] = [False] * width
    return [len(list(run)) for own, run in itertools.groupby(is_own) if own]


def has_passage(row, kept, width):
    replaces = sum(len(set(kept[name]) - set(row[name])) for name in kept) >= 8
    return any(
        run >= 50 or (replaces and run >= 8 and 100 * run >= 2 * (len(sequence) + width - 1))
        for name, sequence in row.items()
        for run in own_runs(sequence, set(kept[name]), width)
    )


def verdicts(rows, threshold=0.8, width=5, *, spare=True, reference=(), within=True, score=least_field, is_copy=eq):
    """The removed and the spared: each {(id, kept id, score)}. `rows` are in keep order, after the `reference`."""
    kept, removed, spared = {}, set(), set()
    for name, row in dict(reference).items():
        if not any(is_copy(row, other) for other in kept.values()):  # the first copy stands for the others
            kept[name] = row
    for name, row in rows.items():
        similar = [(other, value) for other in kept if (value := score(row, kept[other])) >= threshold]
        keepers = [one for one in similar if not (spare and has_passage(row, kept[one[0]], width))]
        if keepers:
            removed.add((name, *max(keepers, key=lambda one: one[1])))
            continue
        if similar:
            spared.add((name, *max(similar[:4], key=lambda one: one[1])))
        if within:
            kept[name] = row
    return removed, spared


def least_share(row, kept):
    """The score by containment. It is Jaccard for a small set."""
    if sum(len(set(sequence)) for sequence in row.values()) < 16:
        return least_field(row, kept)
    if any(row.get(name) != kept.get(name) for name in {*row, *kept} if str(name).startswith("=")):
        return 0.0
    return min(len(set(row[name]) & set(kept.get(name, ()))) / len(set(row[name])) for name in row)


def largest_first(rows):
    return {
        name: rows[name] for name in sorted(rows, key=lambda one: (-sum(map(len, map(set, rows[one].values()))), one))
    }


# Trimming.

_SENTENCE = re.compile(r".*?(?:(?:[\n\r。！？]|[.!?](?=\s))\s*|\Z)", re.DOTALL)


def sentences(text):
    return [one for one in _SENTENCE.findall(text or "") if one]


def sentence_tokens(sentence, unit):
    return tokens_of(sentence, unit) if unit == "code" or _TOKEN.search(fold(sentence)) else []


def cuts(texts, setting="text:50"):
    """{(id, start, end, copy_in)}, and the ids of the rows that lose every token. `texts` are in keep order."""
    unit, width = setting.split(":")[0], int(setting.split(":")[1])
    first_with, found, emptied = {}, set(), set()
    for name, text in texts.items():
        each = [(len(sentence), sentence_tokens(sentence, unit)) for sentence in sentences(text)]
        tokens = [token for _, some in each for token in some]
        copy_in = [None] * len(tokens)  # for a repeated token, the first row with the last run that covers it
        for start in range(len(tokens) - width + 1):
            first = first_with.setdefault(tuple(tokens[start : start + width]), name)
            if first != name:
                copy_in[start : start + width] = [(first,)] * width
        own, is_cut, character, token = [], False, 0, 0
        for length, some in each:
            was_cut, is_cut = is_cut, all(copy_in[token : token + len(some)]) if some else is_cut
            if is_cut and not was_cut:
                own.append([name, character, None, copy_in[token][0]])
            character, token = character + length, token + len(some)
            if is_cut:
                own[-1][2] = character
        found.update(map(tuple, own))
        if tokens and all(copy_in):
            emptied.add(name)
    return found, emptied


def trimmed(texts, setting="text:50"):
    found, emptied = cuts(texts, setting)
    left = {name: text for name, text in texts.items() if name not in emptied}
    for name, start, end, _ in sorted(found, key=lambda cut: -cut[1]):
        if name in left:
            left[name] = left[name][:start] + left[name][end:]
    return left


def components(nodes, edges):
    groups = {node: {node} for node in nodes}
    for a, b, *_ in edges:
        if groups[a] is not groups[b]:
            groups[a] |= groups[b]
            groups.update(dict.fromkeys(groups[b], groups[a]))
    return {node: min(group) for node, group in groups.items()}


def clusters(sets, threshold):
    return set(components(sets, pairs(sets, threshold)).items())


def parity_bits(elements, bucket_of, num_bits):
    """The paper's definition: bit j is the parity of the elements in bucket j."""
    counts = [0] * num_bits
    for element in set(elements):
        counts[bucket_of(element)] += 1
    return sum((count % 2) << bucket for bucket, count in enumerate(counts)).to_bytes((num_bits + 7) // 8, "little")


# The hashes, written from docs/format.md.


def mix(word):
    word &= MASK
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & MASK
    word = (word ^ word >> 27) * 0x94D049BB133111EB & MASK
    return word ^ word >> 31


def key(start, index):
    return mix(start + (index + 1) * GOLDEN)


def string_hash(text):
    data = text.encode()
    words = (int.from_bytes(data[at : at + 8], "little") for at in range(0, len(data), 8))
    return len(data) * GOLDEN + sum(key(word, index) for index, word in enumerate(words)) & MASK


def token_hash(token):
    if isinstance(token, str):
        return string_hash(token)
    before, after = (mix(sum(key(ord(sign), index) for index, sign in enumerate(side))) for side in token[::2])
    return string_hash(token[1]) + before + mix(after)


def shingle_hash(tokens):
    return mix(sum(token_hash(token) * (key(0, index) | 1) for index, token in enumerate(tokens)))


def hashed_bucket(element, num_bits, seed):
    return mix((string_hash(element) if isinstance(element, str) else element & MASK) ^ key(seed, 0)) % num_bits


# Test data.


def words(count, tag):
    return [f"{tag}x{number}" for number in range(count)]


def tangled_sets(seed, families=12, largest=25):
    """Families of mutated sets: cliques, chains, exact copies and near misses, under shuffled ids."""
    chance, sets = random.Random(seed), []
    for _ in range(families):
        family = [set(chance.sample(range(600), chance.choice([1, 3, 5, 10, 25, 60, 140])))]
        for _ in range(chance.randrange(largest)):
            child = set(chance.choice([family[0], family[-1], chance.choice(family)]))
            for _ in range(chance.randrange(2 + len(child) // 8)):
                child ^= {chance.choice([*sorted(child), *chance.sample(range(600), len(child) + 1)])}
            family.append(child)
        sets += family
    return dict(zip(chance.sample(range(-500, 5000), len(sets)), sets))


def pages(seed, count, templates=3, lengths=(40, 150, 700)):
    """Pages of a few templates, with passages put in, replaced, repeated or cut, of lengths near the limits."""
    chance = random.Random(seed)
    found = [words(chance.choice(lengths), f"t{number}") for number in range(templates)]
    phrases = [words(chance.choice([1, 3, 7, 8, 9, 14, 49, 50, 51]), f"p{number}") for number in range(count // 2)]
    while len(found) < count:
        page = list(chance.choice(found[: chance.choice([templates, templates, None])]))
        for _ in range(chance.choice([0, 1, 1, 1, 2])):
            at, new = chance.choice([0, len(page), chance.randrange(len(page))]), chance.choice(phrases)
            new = chance.choice([new, new, new, new[:1] * len(new), new * 2, page[:9]])
            page[at : at + chance.choice([0, 3, 4, 8, len(new)])] = new
        found.append(page)
    return [" ".join(page) for page in chance.sample(found, count)]


def letters(seed, count, chinese=False):
    """Texts that quote each other in whole and in part, with every kind of sentence end, and some that are blank."""
    chance = random.Random(seed)
    vocabulary = (
        [chr(0x4E00 + at) for at in range(300)] if chinese else [*words(60, "w"), "É", "3.5", "+1", "e.g", "😀"]
    )
    ends = (
        ["。", "！", "？”", "。\u3000", "，", "\n"]
        if chinese
        else [". ", "!\u00a0", "?  ", "\r\n", "\n\n", ", ", ".", ". --\n"]
    )

    def sentence():
        return ("" if chinese else " ").join(
            chance.choices(vocabulary, k=chance.choice([1, 3, 6, 12, 30]))
        ) + chance.choice(ends)

    found = [None, "", " \n", "***"]
    while len(found) < count:
        pieces = [chance.choice(["", "", "\n", "* * *\n"])]
        for _ in range(chance.choice([1, 1, 2, 5])):
            other = chance.choice([*found, "la " * 40]) or ""
            start, end = sorted(chance.choice([0, len(other), chance.randint(0, len(other))]) for _ in range(2))
            fresh = "".join(sentence() for _ in range(chance.randrange(6)))
            pieces.append(chance.choice([fresh, other[start:end][:900], other[:900]]))
        found.append("".join(pieces))
    return dict(sorted(zip(chance.sample(range(-50, 5000), count), found)))


def nested_pages(seed, count):
    """Pages, edited parts of them, and pages that join such parts, of sizes on both sides of 16 shingles."""
    chance = random.Random(seed)
    found = [words(chance.choice([30, 120, 400]), f"n{number}") for number in range(max(count // 12, 2))]
    while len(found) < count:
        page = []
        for _ in range(chance.choice([1, 1, 1, 2])):
            other, length = chance.choice(found), chance.choice([6, 18, 19, 20, 21, 60, 150, 400])
            start = chance.randrange(max(len(other) - length, 0) + 1)
            page += other[start : start + length]
        for _ in range(chance.choice([0, 0, 1, 2])):
            at = chance.randrange(len(page))
            page[at : at + 1] = words(chance.choice([1, 1, 8, 50]), f"e{chance.randrange(count)}")
        found.append(page)
    return {name: " ".join(page) for name, page in zip(chance.sample(range(5000), count), found)}
