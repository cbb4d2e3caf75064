// Parses statements into closures.
#include "jinja.h"

#include <algorithm>

#include "jinja_builtins.h"

namespace jlcm {
namespace {

using Names = std::vector<std::string>;

Statement parse_body(Tokens &tokens);

// A body that ends with the tag `last`, whose closing bracket is left to read.
Statement parse_body(Tokens &tokens, Text last) {
    Statement body = parse_body(tokens);
    tokens.expect(last);
    return body;
}

Statement writing(Expression value) {
    return [value = std::move(value)](Scope &scope, std::string &output) {
        output += value(scope).str();
        return Flow::ON;
    };
}

// What a body writes, in a scope of its own.
Expression captured(Statement body) {
    return [body = std::move(body)](Scope &scope) {
        std::string output;
        body(*scope.inner(), output);
        return Value(std::move(output));
    };
}

// Any filters, the tag's end, and the body that they apply to.
Expression parse_filtered_body(Tokens &tokens, Text last, bool starts_with_filter) {
    const auto body = std::make_shared<Expression>();
    Expression value = [body](Scope &scope) { return (*body)(scope); };
    for (bool due = starts_with_filter; due || tokens.accept("|"); due = false) {
        value = parse_filter(tokens, std::move(value));
    }
    tokens.expect("%}");
    *body = captured(parse_body(tokens, last));
    return value;
}

Names parse_targets(Tokens &tokens) {
    const bool bracketed = tokens.accept("(");
    Names names;
    do {
        names.push_back(tokens.name());
    } while (tokens.accept(","));
    if (bracketed) {
        tokens.expect(")");
    }
    return names;
}

void assign(Scope &scope, const Names &names, const Value &value) {
    const List values = names.size() == 1 ? List{value} : value.items();
    if (values.size() != names.size()) {
        fail("the template unpacks the wrong number of values");
    }
    for (size_t i = 0; i < names.size(); i++) {
        scope.variables[names[i]] = values[i];
    }
}

Statement parse_set(Tokens &tokens) {
    const Names names = parse_targets(tokens);
    const std::string field = tokens.accept(".") ? tokens.name() : "";
    const Expression value =
        tokens.accept("=") ? parse_tuple(tokens) : parse_filtered_body(tokens, "endset", false);
    return [=](Scope &scope, std::string &) {
        if (field.empty()) {
            assign(scope, names, value(scope));
        } else {
            put(*scope.lookup(names[0]).as<Namespace>("a namespace"), field, value(scope));
        }
        return Flow::ON;
    };
}

Statement parse_if(Tokens &tokens) {
    std::vector<std::pair<Expression, Statement>> branches;
    do {
        Expression condition = parse_tuple(tokens, false);
        tokens.expect("%}");
        branches.emplace_back(std::move(condition), parse_body(tokens));
    } while (tokens.accept("elif"));
    if (tokens.accept("else")) {
        tokens.expect("%}");
        branches.emplace_back([](Scope &) { return Value(true); }, parse_body(tokens));
    }
    tokens.expect("endif");
    return [branches = std::move(branches)](Scope &scope, std::string &output) {
        for (const auto &[condition, body] : branches) {
            if (condition(scope).truth()) {
                return body(scope, output);
            }
        }
        return Flow::ON;
    };
}

Value loop_variable(const List &items, size_t at) {
    const size_t left = items.size() - at;
    const Function cycle = [at](const Arguments &x) {
        return x.placed.at(at % std::max<size_t>(x.placed.size(), 1));
    };
    return Dict{{"index0", at},
                {"index", at + 1},
                {"first", at == 0},
                {"last", left == 1},
                {"length", items.size()},
                {"revindex0", left - 1},
                {"revindex", left},
                {"previtem", at > 0 ? items[at - 1] : Value()},
                {"nextitem", left > 1 ? items[at + 1] : Value()},
                {"cycle", cycle}};
}

Statement parse_for(Tokens &tokens) {
    const Names names = parse_targets(tokens);
    tokens.expect("in");
    const Expression source = parse_tuple(tokens, false);
    const Expression keeps = tokens.accept("if") ? parse_expression(tokens) : nullptr;
    tokens.expect("%}");
    Statement body = parse_body(tokens), otherwise;
    if (tokens.accept("else")) {
        tokens.expect("%}");
        otherwise = parse_body(tokens);
    }
    tokens.expect("endfor");
    return [=, body = std::move(body)](Scope &scope, std::string &output) {
        const auto scope_of = [&](const Value &item) {
            const auto inner = scope.inner();
            assign(*inner, names, item);
            return inner;
        };
        List items = source(scope).items();
        const auto dropped = [&](const Value &x) { return keeps && !keeps(*scope_of(x)).truth(); };
        items.erase(std::remove_if(items.begin(), items.end(), dropped), items.end());
        for (size_t at = 0; at < items.size(); at++) {
            const auto inner = scope_of(items[at]);
            inner->variables["loop"] = loop_variable(items, at);
            if (body(*inner, output) == Flow::BREAK) {
                break;
            }
        }
        return items.empty() && otherwise ? otherwise(*scope.inner(), output) : Flow::ON;
    };
}

struct Macro {
    std::vector<std::pair<std::string, Expression>> parameters; // With their defaults.
    Expression body;

    Value call(Scope &home, const Arguments &arguments) const {
        const Nesting level;
        const auto scope = home.inner();
        for (size_t i = 0; i < parameters.size(); i++) {
            const auto &[name, otherwise] = parameters[i];
            const bool given = i < arguments.placed.size() || find(arguments.named, name);
            const Value value = given       ? arguments.get(i, name.c_str())
                                : otherwise ? otherwise(*scope)
                                            : Undefined{name};
            scope->variables[name] = value;
        }
        return body(*scope);
    }
};

Statement parse_macro(Tokens &tokens) {
    const std::string name = tokens.name();
    const auto macro = std::make_shared<Macro>();
    tokens.expect("(");
    while (!tokens.accept(")")) {
        const std::string parameter = tokens.name();
        macro->parameters.emplace_back(parameter,
                                       tokens.accept("=") ? parse_expression(tokens) : nullptr);
        tokens.accept(",");
    }
    tokens.expect("%}");
    macro->body = captured(parse_body(tokens, "endmacro"));
    return [name, macro](Scope &scope, std::string &) {
        // Weakly, because the scope holds the macro.
        scope.variables[name] = Function([macro, home = scope.weak_from_this()](const auto &x) {
            return macro->call(*std::shared_ptr<Scope>(home), x);
        });
        return Flow::ON;
    };
}

// From a tag's first word to just before the closing bracket of its last tag.
Statement parse_tag(Tokens &tokens) {
    const std::string word = tokens.name();
    if (word == "break" || word == "continue") {
        const Flow flow = word == "break" ? Flow::BREAK : Flow::CONTINUE;
        return [flow](Scope &, std::string &) { return flow; };
    }
    // `generation` marks the assistant's words for training. Here it only renders them.
    if (word == "filter" || word == "generation") {
        return writing(parse_filtered_body(tokens, "end" + word, word == "filter"));
    }
    const auto parse = word == "if"      ? parse_if
                       : word == "for"   ? parse_for
                       : word == "set"   ? parse_set
                       : word == "macro" ? parse_macro
                                         : nullptr;
    if (!parse) {
        fail("the apps lack the tag " + word);
    }
    return parse(tokens);
}

// Statements, up to the end or to the word of a tag that belongs to an outer one.
Statement parse_body(Tokens &tokens) {
    const Nesting level;
    std::vector<Statement> statements;
    while (tokens.peek().kind != Tokens::END) {
        if (tokens.peek().kind == Tokens::DATA) {
            statements.push_back(writing([data = tokens.next()](Scope &) { return data; }));
        } else if (tokens.accept("{{")) {
            statements.push_back(writing(parse_tuple(tokens)));
            tokens.expect("}}");
        } else {
            tokens.expect("{%");
            if (tokens.at("elif") || tokens.at("else") ||
                starts_with(tokens.peek().value.str(), "end")) {
                break;
            }
            statements.push_back(parse_tag(tokens));
            tokens.expect("%}");
        }
    }
    return [statements = std::move(statements)](Scope &scope, std::string &output) {
        for (const Statement &statement : statements) {
            if (const Flow flow = statement(scope, output); flow != Flow::ON) {
                return flow;
            }
        }
        return Flow::ON;
    };
}

} // namespace

Template::Template(Text source) {
    Tokens tokens(source);
    body_ = parse_body(tokens);
    if (tokens.peek().kind != Tokens::END) {
        tokens.unexpected();
    }
}

std::string Template::render(const Dict &variables, int64_t now) const {
    const auto scope = std::make_shared<Scope>(nullptr);
    for (const Dict &entries : {globals(now), variables}) {
        for (const auto &[name, value] : entries) {
            scope->variables[name.text()] = value;
        }
    }
    std::string output;
    body_(*scope, output);
    return output;
}

} // namespace jlcm
