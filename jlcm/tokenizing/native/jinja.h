// The part of Jinja that chat templates use, set up as transformers sets it up.
#pragma once

#include "jinja_expressions.h"

namespace jlcm {

// How a statement ended.
enum class Flow { ON, BREAK, CONTINUE };

using Statement = std::function<Flow(Scope &, std::string &output)>;

// Parsed once, into closures.
class Template {
  public:
    explicit Template(Text source);

    std::string render(const Dict &variables, int64_t now) const;

  private:
    Statement body_;
};

} // namespace jlcm
