import pytest
import torch

from jlcm.decoder.torch_ops import Cache
from tests.factories import FAMILIES, packed_decoder, transformers_twin


@pytest.mark.parametrize("family", FAMILIES)
@torch.no_grad()
def test_packed_decoder_matches_transformers_with_and_without_its_cache(family):
    model = packed_decoder(family)
    tokens = torch.randint(model.config.vocab_size, (2, 80))
    expected = transformers_twin(model)(tokens).logits

    cache = Cache()
    pieces = [model(piece, cache).logits for piece in tokens.split([50, 28, 1, 1], dim=1)]

    torch.testing.assert_close(model(tokens).logits, expected, atol=2e-4, rtol=1e-3)
    torch.testing.assert_close(torch.cat(pieces, dim=1), expected, atol=2e-4, rtol=1e-3)
