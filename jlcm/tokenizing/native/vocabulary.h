// The "model" of a tokenizer.json: its tokens, and how a word is cut into them.
#pragma once

#include "json.h"

namespace jlcm {

using Ids = std::vector<int32_t>;

// BPE or Unigram, in a few flat arrays: a string for each token would take several times as much.
class Vocabulary {
  public:
    static constexpr int32_t NONE = -1;

    void read(std::streambuf &source);
    // Empty for an id that has no token.
    Text token(int32_t id) const;
    void encode(Text word, Ids &ids) const;

  private:
    struct Place {
        uint32_t start = 0, size = 0;
    };
    struct Merge {
        int32_t left, right, rank, merged;
    };

    void add(int64_t id, Text token);
    void read_tokens(JsonReader &json);
    void read_merges(JsonReader &json, size_t count);
    size_t slot_of(Text token) const;
    int32_t id_of(Text token) const;
    const Merge *merge_of(int32_t left, int32_t right) const;
    bool append_bytes(Text text, Ids &ids) const;
    void encode_by_merges(Text word, Ids &ids) const;
    void encode_by_scores(Text word, Ids &ids) const;

    std::string letters_;        // All tokens, end to end.
    std::vector<Place> places_;  // By id.
    Ids slots_;                  // A hash table of ids, with open addressing.
    std::vector<Merge> merges_;  // BPE's, sorted by their pair.
    std::vector<double> scores_; // Unigram's, by id.
    double unknown_score_ = 0;
    size_t longest_ = 0;
    int32_t unknown_ = NONE;
    bool byte_fallback_ = false, fuse_unknown_ = false, whole_words_ = false;
};

} // namespace jlcm
