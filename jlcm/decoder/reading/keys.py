"""A config's values, checked as they are read, so that what nobody read can be refused."""

import re
import reprlib
from collections.abc import Collection, Mapping
from typing import Any

from jlcm.errors import InputError

MEND = "mend config.json or download it again"

_LIMITS = {
    "vocab_size": 1 << 22,
    "hidden_size": 1 << 17,
    "num_hidden_layers": 1024,
    "max_window_layers": 1024,
    "num_attention_heads": 4096,
    "num_key_value_heads": 4096,
    "head_dim": 512,  # JLCM_MAX_HEAD in the kernel.
    "max_position_embeddings": 1 << 30,
    "original_max_position_embeddings": 1 << 30,
    "sliding_window": 1 << 30,
}
_OTHER_LIMIT = 1 << 20
# transformers takes these in place of a family's own spelling.
_ALIASES = ("hidden_size", "num_hidden_layers", "num_attention_heads", "max_position_embeddings")

# A feature's name, its keys, and the values besides null that switch it off.
_FEATURES: list[tuple[str, tuple[str, ...], tuple[Any, ...]]] = [
    ("an activation other than SiLU", ("hidden_act",), ("silu", "swish")),
    ("a partial rotary embedding", ("partial_rotary_factor", "rotary_pct"), (1,)),
    ("a mixture of experts", ("num_local_experts", "num_experts", "n_routed_experts"), (0,)),
    ("a mixture of experts", ("enable_moe_block",), (False,)),
    ("soft-capping", ("attn_logit_softcapping", "final_logit_softcapping"), (0,)),
    ("clipping in attention", ("clip_qkv",), ()),
    ("a scaled embedding", ("embedding_multiplier", "scale_emb"), (1,)),
    ("a scaled residual", ("residual_multiplier", "scale_depth"), (1,)),
    ("scaled attention", ("attention_multiplier", "query_pre_attn_scalar"), ()),
    ("scaling of the logits", ("logits_scaling", "logit_scale"), (1,)),
    ("attention in both directions", ("is_causal",), (True,)),
    ("attention in both directions", ("use_bidirectional_attention",), (False,)),
    ("cross-attention", ("add_cross_attention", "is_encoder_decoder"), (False,)),
    ("an interleaved rotary embedding", ("rope_interleaved",), (False,)),
    ("a multimodal rotary embedding", ("mrope_section",), ()),
    ("attention scaled by position", ("llama_4_scaling_beta",), (0,)),
    ("dual chunk attention", ("dual_chunk_attention_config",), ()),
    ("a config for each layer", ("per_layer_config",), ({}, [])),
]
_KNOWN = {key for _, keys, _ in _FEATURES for key in keys}
# Keys on training, generation, storage and provenance, none of which changes the arithmetic.
_NOTES = re.compile(
    r"""_.* | .*(version|_token_id|_token_ids|_token_index|dtype|dropout|_pdrop|_path|_name) |
    .*(initializer|_init_|_init$|init_method|_implementation|flash_att|checkpointing|_loss).* |
    (unsloth|transformers|output|return|summary|forced|finetuning|chunk_size|tokenizer)[._].* |
    model_type | architectures | auto_map | use_cache | pretraining_tp | is_(decoder|\w+_config) |
    id2label | label2id | num_labels | problem_type | task_specific_params | torchscript | prefix |
    tie_encoder_decoder | use_bfloat16 | license | max_sequence_length | base_model_\w+_plan |
    m(ax|in)_(length|new_tokens) | do_sample | temperature | top_[kp] | typical_p | \w+_penalty |
    num_beam\w+ | num_return_sequences | early_stopping | \w*suppress_tokens | bad_words_ids |
    \w*no_repeat_ngram_size | remove_invalid_values""",
    re.VERBOSE,
)


def invalid(key: str, value: Any, wanted: str) -> InputError:
    return InputError(f"the config's {key} is {reprlib.repr(value)}, not {wanted}; {MEND}")


def unsupported(feature: str, key: str, value: Any) -> InputError:
    return InputError(
        f"{feature} ({key} = {reprlib.repr(value)}) is not supported; use a model without it"
    )


class Keys:
    """`defaults` are what transformers assumes for an absent key. A null is not always the same."""

    def __init__(
        self,
        given: Mapping[str, Any],
        defaults: Mapping[str, Any] | None = None,
        spellings: Mapping[str, str] | None = None,
    ) -> None:
        """`spellings` gives the config's own name for a usual key, where it has one."""
        self._given, self._values = given, {**(defaults or {}), **given}
        self._spellings, self._read = spellings or {}, set[str]()
        self._children: list[Keys] = []

    def child(self, given: Mapping[str, Any]) -> "Keys":
        """The keys of an object within the config."""
        self._children.append(Keys(given))
        return self._children[-1]

    def _spelt(self, key: str) -> str:
        own = self._spellings.get(key, key)
        self._read |= {key, own}
        return key if key in _ALIASES and key in self._given else own

    def get(self, key: str, default: Any = None) -> Any:
        value = self._values.get(self._spelt(key))
        return default if value is None else value

    def count(self, key: str, default: int | None = None, least: int = 1) -> int:
        value, limit = self.get(key, default), _LIMITS.get(key, _OTHER_LIMIT)
        if type(value) not in (int, float) or not least <= value <= limit or value % 1:
            wanted = f"a whole number from {least} to the limit of {limit:,}"
            raise invalid(self._spelt(key), value, wanted)
        return int(value)

    def number(self, key: str, default: Any = None, above: float = 0, below: float = 1e20) -> float:
        value = self.get(key, default)
        if type(value) not in (int, float) or not above < value < below:
            raise invalid(self._spelt(key), value, f"a number above {above:g} and below {below:g}")
        return float(value)

    def optional_count(self, key: str) -> int | None:
        return None if self.get(key) is None else self.count(key)

    def optional_number(self, key: str) -> float | None:
        """None where it is null or zero."""
        return None if self.get(key) in (None, 0) else self.number(key)

    def flag(self, key: str, default: bool = False) -> bool:
        if (value := self.get(key, default)) not in (True, False):
            raise invalid(self._spelt(key), value, "true or false")
        return bool(value)

    def each(self, key: str, length: int, kinds: Collection[Any] = ()) -> list[Any] | None:
        """A list, if there is one, whose items are among `kinds` if any are given."""
        values = self.get(key)
        if values is not None and (not isinstance(values, list) or len(values) != length):
            raise invalid(key, values, f"a list of {length}")
        for value in values or ():
            if kinds and value not in kinds:
                raise unsupported("a layer of this kind", key, value)
        return values

    def expect(self, key: str, *values: Any) -> None:
        """A key that may only repeat what the reader takes for granted."""
        if (value := self.get(key, values[0])) not in values:
            raise unsupported(f"anything but {values[0]!r}", key, value)

    def ignore(self, *keys: str) -> None:
        """Keys that transformers itself does not act on."""
        self._read.update(keys)

    def refuse_unread(self, strict: bool) -> None:
        """Refuse a known feature that is switched on, and with `strict` any unknown key that is."""
        unread = {key: x for key, x in self._given.items() if key not in self._read}
        for feature, keys, neutral in _FEATURES:
            for key in keys:
                if unread.get(key) not in (None, *neutral):
                    raise unsupported(feature, key, unread[key])
        for key, value in unread.items():
            if strict and value and key not in _KNOWN and not _NOTES.fullmatch(str(key)):
                raise InputError(
                    f"the config's {key} ({reprlib.repr(value)}) is not understood, and may change "
                    "what the model computes; if it does not, remove it from config.json"
                )
        for child in self._children:
            child.refuse_unread(strict)
