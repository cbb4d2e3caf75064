#include "tokenizer.h"

#include <fstream>

namespace jlcm {
namespace {

bool touches_word(Text before, Text after) {
    std::string neighbours(before.empty() ? before : last_character(before));
    neighbours += after.empty() ? after : first_character(after);
    return !find_pattern(R"(\w)", neighbours).empty();
}

} // namespace

void AddedTokens::add(const std::string &content, Token token) {
    if (!content.empty()) {
        tokens_.emplace(content, token);
        sizes_[content[0] & 0xFF].insert(content.size());
    }
}

void AddedTokens::split(const Piece &piece, Ids &ids,
                        const std::function<void(Piece)> &between) const {
    const Text text = piece.text;
    size_t done = 0;
    const auto pass_on = [&](size_t end) {
        if (end > done) {
            between({std::string(text.substr(done, end - done)), piece.first && done == 0});
        }
    };
    for (size_t at = 0; at < text.size();) {
        auto found = tokens_.end();
        for (const size_t size : sizes_[text[at] & 0xFF]) {
            if ((found = tokens_.find(text.substr(at, size))) != tokens_.end()) {
                break;
            }
        }
        if (found == tokens_.end()) {
            at++;
            continue;
        }
        const Token &token = found->second;
        const Text before = text.substr(0, at), after = text.substr(at += found->first.size());
        if (!token.ignored && !(token.whole_word && touches_word(before, after))) {
            pass_on(strip(before, false, token.strips_left, is_space).size());
            ids.push_back(token.id);
            done = text.size() - strip(after, token.strips_right, false, is_space).size();
        }
    }
    pass_on(text.size());
}

Tokenizer::Tokenizer(const std::string &path, bool split_special) {
    std::filebuf file;
    if (!file.open(path, std::ios::in | std::ios::binary)) {
        fail("the tokenizer's file cannot be opened");
    }
    JsonReader json(file);
    Dict entries;
    std::vector<std::pair<std::string, AddedTokens::Token>> to_normalize;
    const auto read_added = [&] {
        const Value x = json.value();
        const AddedTokens::Token token{int32_t(x["id"].integer()), x["single_word"].truth(),
                                       x["lstrip"].truth(), x["rstrip"].truth(),
                                       split_special && x["special"].truth()};
        if (x["normalized"].truth()) {
            to_normalize.emplace_back(x["content"].text(), token);
        } else {
            raw_.add(added_[token.id] = x["content"].text(), token);
        }
    };
    bool has_model = false;
    json.object([&](const std::string &key) {
        if (key == "model" && !has_model) {
            vocabulary_.read(file);
            has_model = true;
        } else if (key == "added_tokens") {
            json.array(read_added);
        } else {
            put(entries, key, json.value());
        }
    });
    if (!has_model) {
        fail("the tokenizer has no model");
    }
    const Value stages = entries;
    normalize_ = normalizer(stages["normalizer"]);
    pre_tokenize_ = pre_tokenizer(stages["pre_tokenizer"]);
    opening_ = opening_ids(stages["post_processor"]);
    decode_ = decoder(stages["decoder"]);
    for (const auto &[content, token] : to_normalize) {
        normalized_.add(added_[token.id] = normalize_({{content}})[0].text, token);
    }
}

Ids Tokenizer::encode(const std::string &text, bool opening) const {
    Ids ids = opening ? opening_ : Ids();
    raw_.split({text, true}, ids, [&](const Piece &raw) {
        normalized_.split(normalize_({raw})[0], ids, [&](const Piece &plain) {
            for (const Piece &word : pre_tokenize_({plain})) {
                vocabulary_.encode(word.text, ids);
            }
        });
    });
    return ids;
}

std::string Tokenizer::decode(const Ids &ids) const {
    Pieces tokens;
    for (const int32_t id : ids) {
        const auto added = added_.find(id);
        const Text token = added == added_.end() ? vocabulary_.token(id) : added->second;
        if (!token.empty()) { // A model often has more rows than its tokenizer has tokens.
            tokens.push_back({std::string(token), tokens.empty()});
        }
    }
    std::string text;
    for (const Piece &piece : decode_(tokens)) {
        text += piece.text;
    }
    return text;
}

} // namespace jlcm
