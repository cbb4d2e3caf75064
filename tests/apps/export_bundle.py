"""Writes a tiny bundle, for the tests that Gradle and Xcode run."""

import argparse

import jlcm
from tests.factories import packed_decoder

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target")
    parser.add_argument("folder")
    parser.add_argument("--ios", type=int, default=18)
    given = parser.parse_args()
    model = packed_decoder(widths=(4, 2, 6, 8))
    jlcm.export(model, given.target, given.folder, context=128, ios=given.ios)
