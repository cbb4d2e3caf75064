"""What a model is asked to write."""

from itertools import islice

import pytest
import torch

from jlcm.compression.decoders.prompts import OWN_SHARE, Prompter, read_languages, spoken_languages
from jlcm.tokenizing.tokenizer import Tokenizer
from tests.factories import tokenizer_assets

LANGUAGES = read_languages()


@pytest.fixture(scope="module")
def tokenizer():
    return Tokenizer(tokenizer_assets())


def prompts(tokenizer, names, count, held_out=False):
    languages = {name: LANGUAGES[name] for name in names}
    prompter = Prompter(tokenizer, languages, 320, torch.Generator().manual_seed(0))
    return list(islice(prompter.prompts(held_out), count))


@pytest.mark.parametrize(
    "known",
    [
        {"English": 80},
        {"English": 80, "code": 50, "Chinese": 110, "German": 150},
        {"German": 70},
    ],
    ids=["English", "several", "German"],
)
def test_a_model_speaks_what_it_predicts_about_as_well_as_its_best(known, tokenizer):
    def surprise(tokens):
        text = tokenizer.decode(tokens)
        return next((nats for name, nats in known.items() if LANGUAGES[name].probe in text), 200)

    assert list(spoken_languages(tokenizer, surprise, 512)) == list(known)


@pytest.mark.parametrize(
    "shares",
    [
        {"English": 40},
        {"English": 32, "code": 8},
        {"English": 28, "code": 7, "Chinese": 3, "German": 2},
        {"German": 40},
    ],
    ids=["English", "code", "several", "German"],
)
def test_each_language_that_is_spoken_gets_its_share(shares, tokenizer):
    def language_of(text):
        starts = {name: (*x.openings, *x.requests) for name, x in LANGUAGES.items()}
        found = (name for name in starts if any(x.strip() in text for x in starts[name]))
        return next(found, "English")

    found = [language_of(tokenizer.decode(x)) for x in prompts(tokenizer, shares, 40)]

    assert {name: found.count(name) for name in found} == shares


def test_a_chat_model_is_asked_to_chat_in_english_however_many_languages_it_speaks(tokenizer):
    prompter = Prompter(tokenizer, LANGUAGES, 320, torch.Generator().manual_seed(0))
    asked = LANGUAGES["English"].texts(LANGUAGES["English"].requests, held_out=False)

    texts = map(tokenizer.decode, islice(prompter.prompts(False, OWN_SHARE), 210))

    assert sum(any(request in text for request in asked) for text in texts) == 16


def test_held_out_text_shares_no_prompt_with_fitted_text(tokenizer):
    fitted, held_out = (set(map(tuple, prompts(tokenizer, LANGUAGES, 2000, x))) for x in (0, 1))

    assert len(fitted) > 400 and len(held_out) > 100
    assert not fitted & held_out
