// A tokenizer.json of Hugging Face's `tokenizers`.
#pragma once

#include <array>
#include <map>
#include <set>

#include "stages.h"

namespace jlcm {

// Tokens that are found in a text whole, before it is cut into words.
class AddedTokens {
  public:
    struct Token {
        int32_t id;
        bool whole_word, strips_left, strips_right, ignored;
    };

    void add(const std::string &content, Token token);
    // Appends the id of each that `piece` holds, and calls `between` for the rest, in order.
    void split(const Piece &piece, Ids &ids, const std::function<void(Piece)> &between) const;

  private:
    std::map<std::string, Token, std::less<>> tokens_;
    std::array<std::set<size_t, std::greater<>>, 256> sizes_; // By first byte, longest first.
};

class Tokenizer {
  public:
    Tokenizer(const std::string &path, bool split_special);

    Ids encode(const std::string &text, bool opening) const;
    std::string decode(const Ids &ids) const;

  private:
    Vocabulary vocabulary_;
    AddedTokens raw_, normalized_; // Sought before the normalizer, and after it.
    std::map<int32_t, std::string> added_;
    Stage normalize_, pre_tokenize_, decode_;
    Ids opening_;
};

} // namespace jlcm
