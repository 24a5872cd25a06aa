"""The primitives and the rules, compiled by numba."""

from spark_bcs.kernels import rules
from spark_bcs.kernels.compiled.containing import nested_pairs
from spark_bcs.kernels.compiled.filtering import add_keys, passing
from spark_bcs.kernels.compiled.graph import component_roots
from spark_bcs.kernels.compiled.grouping import (
    distinct,
    first_holders,
    numbered,
    order_by_partition,
    others_than,
    places,
    repeated_entries,
)
from spark_bcs.kernels.compiled.keys import band_keys, prefix_keys
from spark_bcs.kernels.compiled.minhash import minimum_hashes, pack_values
from spark_bcs.kernels.compiled.popcount import (
    differing_bits,
    passing_screens,
    plausible_pairs,
    set_bit_places,
    set_bits,
)
from spark_bcs.kernels.compiled.searching import sets_reaching, sketches_within
from spark_bcs.kernels.compiled.sketching import fingerprints, sequence_hashes, sketch_by_hash, sketch_by_table
from spark_bcs.kernels.compiled.text.code import code_hashes
from spark_bcs.kernels.compiled.text.folding import fold_text
from spark_bcs.kernels.compiled.text.sentences import sentence_offsets
from spark_bcs.kernels.compiled.text.signs import sign_hashes
from spark_bcs.kernels.compiled.text.tokens import character_hashes, hash_strings, window_hashes, word_hashes

NAME = "numba"

best_kept = rules.load(__name__, "keeping").best_kept
matches = rules.load(__name__, "keeping").matches
pair_scores = rules.load(__name__, "scoring").pair_scores
