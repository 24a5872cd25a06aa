"""All that the pipeline keeps of a row: size, fingerprints, sketch and keys."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from spark_bcs.kernels import backend, keys, minhash, sets, sketches
from spark_bcs.kernels.matching.containing import Probing
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.text import fields

# A sketch goes to each task that has one of its buckets. By prefixes a long set is in many, so its length is capped.
_LONGEST_WITH_PREFIXES = 1 << 16


class Rarity(NamedTuple):
    """What keys other than bands need to know of the corpus."""

    levels: np.ndarray  # see `keys.frequency_levels`
    all_probes: np.ndarray | None = None  # for containment: a filter of them


class Recipe(NamedTuple):
    """Without `banding` the keys are prefixes, or those of `probing`. With `num_hashes` the method is MinHash."""

    shingle: sets.Shingle
    seed: int
    threshold: float
    banding: keys.Banding | None
    num_bits: int | None
    num_hashes: int | None
    estimates: bool  # scores will come from the sketches
    probing: Probing | None = None  # for containment
    spares: bool = False  # then two rows are copies only if their shingles also stand in the same order

    def describe(self, values: pa.Array, rarity: Rarity | None = None, with_sets: bool = False) -> dict[str, Any]:
        bags = sets.bag_chunks(values, self.shingle)
        return self.describe_bags(bags, rarity, has_fields=fields.has_fields(values.type), with_sets=with_sets)

    def describe_bags(
        self, chunks: Iterable[Ragged], rarity: Rarity | None, *, has_fields: bool, with_sets: bool = False
    ) -> dict[str, Any]:
        """For containment, `leading` tells how many of a row's keys are its probes."""
        sizes, fingerprints, words, row_keys, leading, elements = [], [], [], [], [], []
        for bags in chunks:
            chunk = sets.distinct(bags)
            sizes.append(chunk.lengths)
            fingerprints.append(sets.fingerprints(chunk))
            if self.spares:
                fingerprints[-1][1] ^= backend().sequence_hashes(*bags).view(np.int64)
            if self.probing is None:
                words.append(self._sketch(chunk))
                row_keys.append(self._keys(chunk, fingerprints[-1][0], rarity))
            else:
                assert rarity is not None and rarity.all_probes is not None
                hashes = self.probing.hashes(chunk)
                probes = self.probing.probes(chunk, hashes, rarity.levels)
                words.append(self.probing.sketches(chunk, hashes))
                row_keys.append(self.probing.keys(probes, hashes, rarity.all_probes))
                leading.append(probes.lengths)
            if has_fields:  # rows with other media or system prompts then never meet
                salts = np.repeat(fields.equal_parts(chunk), row_keys[-1].lengths)
                row_keys[-1] = Ragged(row_keys[-1].offsets, row_keys[-1].values ^ salts)
            if with_sets:
                elements.append(chunk)
        first, second = np.concatenate(fingerprints, axis=1)
        packed = {"sketch": words, "keys": row_keys, **({"elements": elements} if with_sets else {})}
        found: dict[str, Any] = {name: Ragged.joined(pieces).to_binary() for name, pieces in packed.items()}
        if leading:
            found["leading"] = np.concatenate(leading)
        return {"size": np.concatenate(sizes), "fingerprint": first, "fingerprint_2": second, **found}

    def _sketch(self, chunk: Ragged) -> Ragged:
        if self.num_hashes is None:
            longest = sketches.MAX_BITS if self.banding or self.estimates else _LONGEST_WITH_PREFIXES
            return sketches.by_hash(chunk, self.num_bits or sketches.fitted_bits(chunk.lengths, longest), self.seed)
        return minhash.packed(minhash.signatures(chunk, self.num_hashes * self.estimates, self.seed), 32)

    def _keys(self, chunk: Ragged, fingerprints: np.ndarray, rarity: Rarity | None) -> Ragged:
        if self.banding is None:
            assert rarity is not None
            return keys.prefix_keys(chunk, self.threshold, rarity.levels, self.seed)
        if self.banding == keys.BY_FINGERPRINT:
            return Ragged.of(np.minimum(chunk.lengths, 1), fingerprints[chunk.lengths > 0].view(np.uint64))
        if self.num_hashes is None:
            return keys.band_keys(chunk, self.banding, self.seed)
        minima = minhash.signatures(chunk, self.banding.bands * self.banding.rows, self.seed)
        return minhash.band_keys(minima, chunk.lengths, self.banding)

    def bounding(self, words: Ragged, sizes: np.ndarray) -> tuple[Ragged, np.ndarray]:
        """Bits and sizes for which the popcount bound holds. In place of MinHash values, bits that never differ."""
        return words if self.num_hashes is None else Ragged.of_matrix(np.zeros((words.rows, 1), np.uint64)), sizes
