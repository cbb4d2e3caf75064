// The C interface. No exception crosses it.
#include "jlcm_text.h"

#include <cstdlib>
#include <cstring>

#include "chat_format.h"
#include "tokenizer.h"

struct jlcm_text {
    jlcm::ChatFormat format;
    jlcm::Tokenizer tokenizer;
};

namespace {

template <typename Items> jlcm_result copy_of(const Items &items, bool failed) {
    const size_t size = items.size() * sizeof(items[0]);
    void *data = std::malloc(size + 1);
    if (!data) {
        return {nullptr, 0, true};
    }
    return {size ? std::memcpy(data, items.data(), size) : data, size, failed};
}

template <typename Work> jlcm_result attempt(Work work) {
    try {
        return copy_of(work(), false);
    } catch (const std::exception &error) {
        return copy_of(std::string_view(error.what()), true);
    }
}

} // namespace

void jlcm_text_start(jlcm_unicode unicode) {
    jlcm::use_system(unicode);
}

jlcm_result jlcm_text_open(const char *folder, size_t size, jlcm_text **opened) {
    return attempt([&] {
        const std::string root = std::string(folder, size) + "/";
        const auto chat = jlcm::read_entry(root + "jlcm.json", "chat");
        const auto splits =
            jlcm::read_entry(root + "tokenizer_config.json", "split_special_tokens");
        *opened = new jlcm_text{jlcm::ChatFormat(chat), {root + "tokenizer.json", splits.truth()}};
        return std::string();
    });
}

void jlcm_text_close(jlcm_text *coder) {
    delete coder;
}

jlcm_result jlcm_text_render(const jlcm_text *coder, const char *variables, size_t size,
                             int64_t now) {
    return attempt([&] { return coder->format.render(jlcm::parse_json({variables, size}), now); });
}

jlcm_result jlcm_text_encode(const jlcm_text *coder, const char *text, size_t size, bool opening) {
    return attempt([&] { return coder->tokenizer.encode(jlcm::repaired({text, size}), opening); });
}

jlcm_result jlcm_text_decode(const jlcm_text *coder, const int32_t *ids, size_t count) {
    return attempt([&] { return coder->tokenizer.decode({ids, ids + count}); });
}
