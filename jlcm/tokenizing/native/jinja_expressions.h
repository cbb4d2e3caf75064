// Parses expressions into closures, with Jinja's order of operators.
#pragma once

#include <map>

#include "jinja_lexer.h"

namespace jlcm {

struct Scope : std::enable_shared_from_this<Scope> {
    explicit Scope(Scope *outer) : outer(outer) {}

    Value lookup(const std::string &name) const;
    std::shared_ptr<Scope> inner() {
        return std::make_shared<Scope>(this);
    }

    Scope *outer;
    std::map<std::string, Value> variables;
};

// Counts a level of recursion while it lives. A phone's threads have small stacks.
class Nesting {
  public:
    Nesting();
    Nesting(const Nesting &) = delete;
    ~Nesting();
};

using Expression = std::function<Value(Scope &)>;

// Without `conditional` it stops at an `if`, which then belongs to the statement.
Expression parse_expression(Tokens &tokens, bool conditional = true);
// The same, or several with commas between them.
Expression parse_tuple(Tokens &tokens, bool conditional = true);
// `name(arguments)`, after a bar.
Expression parse_filter(Tokens &tokens, Expression subject);

} // namespace jlcm
