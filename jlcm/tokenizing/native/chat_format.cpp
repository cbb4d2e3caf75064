#include "chat_format.h"

#include <stdexcept>

namespace jlcm {
namespace {

constexpr Text PROBE = "Zq7probe"; // A word to look for in what a template writes.

Value message(const Value &role, const Value &content) {
    return Dict{{"role", role}, {"content", content}};
}

} // namespace

ChatFormat::ChatFormat(const Value &chat)
    : special_tokens_(chat["special_tokens"].as<Dict>("a dict")) {
    if (chat["template"].truth()) {
        template_.emplace(repaired(chat["template"].text()));
    }
    // Some templates refuse a system prompt, and others leave it out without a word.
    try {
        const List messages{message("system", PROBE), message("user", "Hello")};
        takes_system_ = fill({}, messages, 0).find(PROBE) != Text::npos;
    } catch (const std::runtime_error &) {
        takes_system_ = false;
    }
}

std::string ChatFormat::render(const Value &variables, int64_t now) const {
    List messages = variables["messages"].items();
    if (!takes_system_ && messages.size() > 1 && messages[0]["role"] == "system") {
        const auto both = messages[0]["content"].text() + "\n\n" + messages[1]["content"].text();
        messages.erase(messages.begin());
        Dict first = messages[0].as<Dict>("a dict");
        put(first, "content", both);
        messages[0] = first;
    }
    return fill(variables.as<Dict>("a dict"), messages, now);
}

std::string ChatFormat::fill(const Dict &variables, const List &messages, int64_t now) const {
    if (!template_) {
        std::string text;
        for (const Value &turn : messages) {
            text += (&turn == &messages[0] ? "" : "\n") + turn["content"].text();
        }
        return text;
    }
    Dict all = special_tokens_;
    all.insert(all.end(), variables.begin(), variables.end());
    all.insert(all.end(), {{"messages", messages}, {"add_generation_prompt", true}});
    return template_->render(all, now);
}

} // namespace jlcm
