#include "jinja_expressions.h"

#include <algorithm>

#include "jinja_builtins.h"

namespace jlcm {
namespace {

constexpr int MAX_NESTING = 64;
thread_local int nesting = 0;

using Call = std::function<Arguments(Scope &)>;

Expression constant(Value value) {
    return [value = std::move(value)](Scope &) { return value; };
}

Expression list_of(std::vector<Expression> items) {
    return [items = std::move(items)](Scope &scope) {
        List values;
        for (const Expression &item : items) {
            values.push_back(item(scope));
        }
        return Value(std::move(values));
    };
}

Expression negation(Expression inner) {
    return [inner = std::move(inner)](Scope &scope) { return Value(!inner(scope).truth()); };
}

// Calls `read` for each item up to a closing bracket.
template <typename Read> void parse_items(Tokens &tokens, Text closing, Read read) {
    while (!tokens.at(closing)) {
        read();
        if (!tokens.accept(",")) {
            break;
        }
    }
    tokens.expect(closing);
}

// Whatever arguments come next in parentheses, after those that are `placed` already.
Call parse_arguments(Tokens &tokens, std::vector<Expression> placed = {}) {
    std::vector<std::pair<std::string, Expression>> named;
    if (tokens.accept("(")) {
        parse_items(tokens, ")", [&] {
            if (tokens.at("=", 1)) {
                const std::string name = tokens.name();
                tokens.next();
                named.emplace_back(name, parse_expression(tokens));
            } else {
                placed.push_back(parse_expression(tokens));
            }
        });
    }
    return [placed = list_of(std::move(placed)), named = std::move(named)](Scope &scope) {
        Arguments arguments{placed(scope).items(), {}};
        for (const auto &[name, value] : named) {
            put(arguments.named, name, value(scope));
        }
        return arguments;
    };
}

Expression parse_primary(Tokens &tokens) {
    if (tokens.peek().kind == Tokens::CONSTANT) {
        Value value = tokens.next();
        while (tokens.peek().kind == Tokens::CONSTANT) {
            value = value.text() + tokens.next().text();
        }
        return constant(value);
    }
    std::vector<Expression> items;
    if (tokens.accept("(")) {
        Expression inner = tokens.at(")") ? list_of({}) : parse_tuple(tokens);
        tokens.expect(")");
        return inner;
    }
    if (tokens.accept("[")) {
        parse_items(tokens, "]", [&] { items.push_back(parse_expression(tokens)); });
        return list_of(std::move(items));
    }
    if (tokens.accept("{")) {
        parse_items(tokens, "}", [&] {
            items.push_back(parse_expression(tokens));
            tokens.expect(":");
            items.push_back(parse_expression(tokens));
        });
        return [items = std::move(items)](Scope &scope) {
            Dict entries;
            for (size_t i = 0; i < items.size(); i += 2) {
                put(entries, items[i](scope), items[i + 1](scope));
            }
            return Value(std::move(entries));
        };
    }
    const std::string name = tokens.name();
    if (name == "true" || name == "True" || name == "false" || name == "False") {
        return constant(name.size() == 4);
    }
    if (name == "none" || name == "None") {
        return constant(nullptr);
    }
    return [name](Scope &scope) { return scope.lookup(name); };
}

// `[key]` or `[start:stop:step]`, after its opening bracket.
Expression parse_subscript(Tokens &tokens, Expression subject) {
    std::vector<Expression> parts;
    do {
        const bool omitted = tokens.at(":") || tokens.at("]");
        parts.push_back(omitted ? constant(nullptr) : parse_expression(tokens));
    } while (tokens.accept(":"));
    tokens.expect("]");
    return [subject = std::move(subject), parts = list_of(std::move(parts))](Scope &scope) {
        const List x = parts(scope).items();
        return x.size() == 1 ? item_of(subject(scope), x[0])
                             : slice_of(subject(scope), x[0], x[1], x.size() > 2 ? x[2] : nullptr);
    };
}

Expression parse_postfix(Tokens &tokens) {
    const Nesting level;
    if (tokens.at("-") || tokens.at("+")) {
        const int sign = tokens.next() == "-" ? -1 : 1;
        return [sign, inner = parse_postfix(tokens)](Scope &scope) {
            return operate("*", sign, operate("-", inner(scope), 0));
        };
    }
    for (Expression x = parse_primary(tokens);;) {
        if (tokens.accept(".")) {
            x = [x = std::move(x), key = tokens.next()](Scope &scope) {
                return attribute_of(x(scope), key);
            };
        } else if (tokens.accept("[")) {
            x = parse_subscript(tokens, std::move(x));
        } else if (tokens.at("(")) {
            x = [x = std::move(x), call = parse_arguments(tokens)](Scope &scope) {
                return x(scope).as<Function>("a function")(call(scope));
            };
        } else {
            return x;
        }
    }
}

// `name`, `name(arguments)` or `name argument`, after `is`.
Expression parse_test(Tokens &tokens, Expression subject) {
    const bool wanted = !tokens.accept("not");
    const std::string name = tokens.name();
    const bool bare = tokens.peek().kind == Tokens::SYMBOL
                          ? tokens.at("[") || tokens.at("{")
                          : !tokens.at("else") && !tokens.at("or") && !tokens.at("and");
    Call call = bare ? parse_arguments(tokens, {parse_postfix(tokens)}) : parse_arguments(tokens);
    return [name, wanted, subject = std::move(subject), call = std::move(call)](Scope &scope) {
        return Value(passes_test(name, subject(scope), call(scope)) == wanted);
    };
}

Expression parse_filtered(Tokens &tokens) {
    Expression x = parse_postfix(tokens);
    while (tokens.at("|") || tokens.at("is")) {
        x = (tokens.next() == "|" ? parse_filter : parse_test)(tokens, std::move(x));
    }
    return x;
}

// From the loosest to the tightest. The first are the comparisons.
const std::vector<Text> OPERATORS[] = {
    {"==", "!=", "<", "<=", ">", ">=", "in", "not"},
    {"+", "-"},
    {"~"},
    {"*", "/", "//", "%"},
    {"**"},
};

Expression parse_operators(Tokens &tokens, size_t level = 0) {
    if (level == std::size(OPERATORS)) {
        return parse_filtered(tokens);
    }
    Expression first = parse_operators(tokens, level + 1);
    std::vector<std::pair<std::string, Expression>> rest;
    const auto &signs = OPERATORS[level];
    while (std::any_of(signs.begin(), signs.end(), [&](Text sign) { return tokens.at(sign); })) {
        std::string sign = tokens.next().text();
        sign += sign == "not" ? " " + tokens.name() : "";
        rest.emplace_back(sign, parse_operators(tokens, level + 1));
    }
    if (rest.empty()) {
        return first;
    }
    return [first = std::move(first), rest = std::move(rest), compares = level == 0](Scope &scope) {
        Value left = first(scope), result;
        for (const auto &[sign, operand] : rest) {
            const Value right = operand(scope);
            result = operate(sign, left, right);
            if (compares && !result.truth()) {
                break;
            }
            left = compares ? right : result; // As in `a < b < c`.
        }
        return result;
    };
}

Expression parse_not(Tokens &tokens) {
    if (!tokens.accept("not")) {
        return parse_operators(tokens);
    }
    const Nesting level;
    return negation(parse_not(tokens));
}

// A run of `or`, or of `and`. Its value is that of the operand which decides it.
Expression parse_logic(Tokens &tokens, bool either = true) {
    const auto operand = [&] { return either ? parse_logic(tokens, false) : parse_not(tokens); };
    Expression x = operand();
    while (tokens.accept(either ? "or" : "and")) {
        x = [either, x = std::move(x), right = operand()](Scope &scope) {
            const Value left = x(scope);
            return left.truth() == either ? left : right(scope);
        };
    }
    return x;
}

} // namespace

Value Scope::lookup(const std::string &name) const {
    const auto found = variables.find(name);
    return found != variables.end() ? found->second : outer ? outer->lookup(name) : Undefined{name};
}

Nesting::Nesting() {
    if (nesting == MAX_NESTING) {
        fail("the template nests too deeply");
    }
    nesting++;
}

Nesting::~Nesting() {
    nesting--;
}

Expression parse_expression(Tokens &tokens, bool conditional) {
    Expression x = parse_logic(tokens);
    while (conditional && tokens.accept("if")) {
        const Nesting level;
        Expression condition = parse_logic(tokens);
        Expression otherwise = tokens.accept("else") ? parse_expression(tokens) : constant({});
        x = [x = std::move(x), condition, otherwise](Scope &scope) {
            return (condition(scope).truth() ? x : otherwise)(scope);
        };
    }
    return x;
}

Expression parse_tuple(Tokens &tokens, bool conditional) {
    std::vector<Expression> items{parse_expression(tokens, conditional)};
    if (!tokens.at(",")) {
        return std::move(items[0]);
    }
    while (tokens.accept(",") && !tokens.at(")") && !tokens.at("%}") && !tokens.at("}}")) {
        items.push_back(parse_expression(tokens, conditional));
    }
    return list_of(std::move(items));
}

Expression parse_filter(Tokens &tokens, Expression subject) {
    const std::string name = tokens.name();
    return [name, subject = std::move(subject), call = parse_arguments(tokens)](Scope &scope) {
        return apply_filter(name, subject(scope), call(scope));
    };
}

} // namespace jlcm
