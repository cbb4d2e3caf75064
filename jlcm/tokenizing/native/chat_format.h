// A conversation as the text that a model was trained on. It follows ../tokenizer.py.
#pragma once

#include <optional>

#include "jinja.h"

namespace jlcm {

class ChatFormat {
  public:
    // `chat` is that section of a manifest.
    explicit ChatFormat(const Value &chat);

    std::string render(const Value &variables, int64_t now) const;

  private:
    std::string fill(const Dict &variables, const List &messages, int64_t now) const;

    std::optional<Template> template_; // A base model has none.
    Dict special_tokens_;
    bool takes_system_ = true;
};

} // namespace jlcm
