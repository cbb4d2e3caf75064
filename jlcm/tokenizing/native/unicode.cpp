#include "unicode.h"

#include <cstdlib>
#include <cstring>
#include <memory>
#include <stdexcept>

namespace jlcm {
namespace {

jlcm_unicode lent;

bool continues(unsigned char byte) {
    return (byte & 0xC0) == 0x80;
}

size_t length_from(unsigned char lead) {
    return lead < 0xC2 || lead > 0xF4 ? 1 : lead < 0xE0 ? 2 : lead < 0xF0 ? 3 : 4;
}

std::string take(jlcm_result result) {
    const std::unique_ptr<void, decltype(&std::free)> owner(result.data, std::free);
    std::string bytes(Text(static_cast<const char *>(result.data), result.size));
    if (result.failed) {
        fail(bytes);
    }
    return bytes;
}

} // namespace

void fail(const std::string &cause) {
    throw std::runtime_error(cause);
}

Text first_character(Text text) {
    return text.substr(0, length_from(text.at(0)));
}

Text last_character(Text text) {
    size_t start = text.size() - 1;
    while (start > 0 && continues(text[start])) {
        start--;
    }
    return text.substr(start);
}

std::vector<Text> characters(Text text) {
    std::vector<Text> found;
    for (; !text.empty(); text.remove_prefix(found.back().size())) {
        found.push_back(first_character(text));
    }
    return found;
}

char32_t code_of(Text character) {
    char32_t code = character[0] & (character.size() == 1 ? 0xFF : 0x7F >> character.size());
    for (const char byte : character.substr(1)) {
        code = code << 6 | (byte & 0x3F);
    }
    return code;
}

std::string utf8(char32_t code) {
    if (code > 0x10FFFF || (code >= 0xD800 && code < 0xE000)) {
        code = 0xFFFD;
    }
    const int more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
    std::string bytes(1, static_cast<char>((more ? 0xFF80 >> more : 0) | code >> 6 * more));
    for (int left = more - 1; left >= 0; left--) {
        bytes += static_cast<char>(0x80 | (code >> 6 * left & 0x3F));
    }
    return bytes;
}

std::string repaired(Text bytes) {
    std::string text;
    while (!bytes.empty()) {
        const unsigned char lead = bytes[0];
        // The second byte's range rules out overlong forms, surrogates and codes past the last.
        unsigned char low = lead == 0xE0 ? 0xA0 : lead == 0xF0 ? 0x90 : 0x80;
        unsigned char high = lead == 0xED ? 0x9F : lead == 0xF4 ? 0x8F : 0xBF;
        size_t sound = 1;
        for (const unsigned char byte : first_character(bytes).substr(1)) {
            if (byte < low || byte > high) {
                break;
            }
            sound++, low = 0x80, high = 0xBF;
        }
        const bool whole = lead < 0x80 || (sound > 1 && sound == length_from(lead));
        text += whole ? bytes.substr(0, sound) : "\uFFFD";
        bytes.remove_prefix(sound);
    }
    return text;
}

bool is_space(Text character) {
    constexpr std::u32string_view others = U" \x85\xA0\x1680\x2028\x2029\x202F\x205F\x3000";
    const char32_t code = code_of(character);
    return (code >= 9 && code <= 13) || (code >= 0x2000 && code <= 0x200A) ||
           others.find(code) != others.npos;
}

bool is_python_space(Text character) {
    return is_space(character) || (character[0] >= 0x1C && character[0] <= 0x1F);
}

std::vector<Span> find_string(Text wanted, Text text) {
    std::vector<Span> spans;
    size_t at = 0;
    for (; !wanted.empty() && (at = text.find(wanted, at)) != Text::npos; at += wanted.size()) {
        spans.push_back({at, at + wanted.size()});
    }
    return spans;
}

std::string replace(Text text, const std::vector<Span> &spans, Text with) {
    std::string result;
    size_t done = 0;
    for (const Span &span : spans) {
        result.append(text.substr(done, span.start - done)).append(with);
        done = span.end;
    }
    return result.append(text.substr(done));
}

void use_system(jlcm_unicode unicode) {
    lent = unicode;
}

std::vector<Span> find_pattern(Text pattern, Text text) {
    const std::string found =
        take(lent.find(pattern.data(), pattern.size(), text.data(), text.size()));
    size_t byte = 0;
    int32_t unit = 0;
    const auto advance = [&](const char *place) {
        int32_t target;
        std::memcpy(&target, place, sizeof target);
        while (unit < target) {
            const size_t size = first_character(text.substr(byte)).size();
            byte += size, unit += size == 4 ? 2 : 1;
        }
        return byte;
    };
    std::vector<Span> spans;
    for (size_t at = 0; at + 8 <= found.size(); at += 8) {
        spans.push_back({advance(&found[at]), advance(&found[at + 4])});
    }
    return spans;
}

std::string convert(Text form, Text text) {
    return take(lent.convert(form.data(), form.size(), text.data(), text.size()));
}

} // namespace jlcm
