// Jinja's filters, tests and globals, and those that transformers adds.
#include "jinja_builtins.h"

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <ctime>

#include "json.h"

namespace jlcm {
namespace {

Arguments after(const Arguments &a, size_t skipped) {
    return {List(a.placed.begin() + ptrdiff_t(std::min(skipped, a.placed.size())), a.placed.end()),
            a.named};
}

// What a dotted path leads to, if there is one.
Value follow(Value item, const Value &path) {
    if (path.is<std::string>()) {
        for (const Value &key : call_method(path, "split", {{"."}, {}}).items()) {
            item = item_of(item, apply_filter("int", key, {{key}, {}}));
        }
    }
    return path.is_integer() ? item_of(item, path) : item;
}

// Jinja compares strings without their case, unless it is told not to.
Value sort_key(const Value &item, const Value &keeps_case, const Value &path) {
    const Value key = follow(item, path);
    return key.is<std::string>() && !keeps_case.truth() ? call_method(key, "lower") : key;
}

List sorted(List items, const Value &reverse, const Value &keeps_case, const Value &path) {
    std::stable_sort(items.begin(), items.end(), [&](const Value &a, const Value &b) {
        const Value left = sort_key(a, keeps_case, path), right = sort_key(b, keeps_case, path);
        return reverse.truth() ? right < left : left < right;
    });
    return items;
}

Value first_of(const List &items) {
    return items.empty() ? Value() : items[0];
}

Value extreme(const Value &x, const Arguments &a, bool largest) {
    return first_of(sorted(x.items(), largest, a.get(0, "case_sensitive"), a.get(1, "attribute")));
}

Value unique(const Value &x, const Arguments &a) {
    Dict seen;
    for (const Value &item : x.items()) {
        const Value key = sort_key(item, a.get(0, "case_sensitive"), a.get(1, "attribute"));
        if (!find(seen, key)) {
            put(seen, key, item);
        }
    }
    return call_method(seen, "values");
}

// Jinja's own take anything false, such as none, for an empty list.
List items_if_any(const Value &x) {
    return x.truth() ? x.items() : List();
}

Value selected(const Value &x, const Arguments &a, bool by_attribute, bool wanted) {
    const Arguments test = after(a, by_attribute);
    List kept;
    for (const Value &item : items_if_any(x)) {
        const Value subject = by_attribute ? follow(item, a.get(0, "attribute")) : item;
        const bool passes = test.placed.empty()
                                ? subject.truth()
                                : passes_test(test.placed[0].text(), subject, after(test, 1));
        if (passes == wanted) {
            kept.push_back(item);
        }
    }
    return kept;
}

Value mapped(const Value &x, const Arguments &a) {
    List items = items_if_any(x);
    for (Value &item : items) {
        item = a.placed.empty() ? follow(item, a.get(0, "attribute"))
                                : apply_filter(a.placed[0].text(), item, after(a, 1));
        item = item.is<Undefined>() && a.placed.empty() ? a.get(0, "default") : item;
    }
    return items;
}

Value join_filter(const Value &x, const Arguments &a) {
    List items = x.items();
    for (Value &item : items) {
        item = follow(item, a.get(1, "attribute")).str();
    }
    return call_method(a.get(0, "d").str(), "join", {{Value(items)}, {}});
}

Value total(const Value &x, const Arguments &a) {
    Value sum = a.get(1, "start", 0);
    for (const Value &item : x.items()) {
        sum = operate("+", sum, follow(item, a.get(0, "attribute")));
    }
    return sum;
}

Value as_number(const Value &x, const Value &otherwise, bool whole) {
    const std::string text = x.is<bool>() ? std::to_string(x.integer()) : x.str();
    char *end;
    const double number = std::strtod(text.c_str(), &end);
    if (end == text.c_str() || !strip(end, true, false, is_python_space).empty() ||
        (whole && !(std::abs(number) < 0x1p63))) {
        return otherwise;
    }
    return whole ? Value(static_cast<int64_t>(number)) : Value(number);
}

std::string indentation(const Value &width) {
    return (width.is<std::string>() ? width : operate("*", " ", width)).text();
}

Value indented(const Value &x, const Arguments &a) {
    const std::string margin = indentation(a.get(0, "width", 4));
    const List lines = call_method(x.text() + "\n", "splitlines").items();
    std::string text = a.get(1, "first").truth() ? margin : "";
    for (const Value &line : lines) {
        if (&line != &lines[0]) {
            text += line.truth() || a.get(2, "blank").truth() ? "\n" + margin : "\n";
        }
        text += line.text();
    }
    return text;
}

// Unlike Python's method, a word starts only after white space, a hyphen or an opening bracket.
Value title_filter(Text text) {
    std::string result;
    bool starts = true;
    for (const Text character : characters(text)) {
        result += convert(starts ? "upper" : "lower", character);
        starts = is_python_space(character) || Text("-({[<").find(character) != Text::npos;
    }
    return result;
}

Value escaped(std::string text) {
    for (const auto &[plain, entity] :
         {std::pair{"&", "&amp;"}, {"<", "&lt;"}, {">", "&gt;"}, {"'", "&#39;"}, {"\"", "&#34;"}}) {
        text = replace(text, find_string(plain, text), entity);
    }
    return text;
}

// transformers' version, which does not escape HTML.
Value json_of(const Value &x, const Arguments &a) {
    const Value indent = a.get(1, "indent"), separators = a.get(2, "separators");
    JsonStyle style{
        a.get(0, "ensure_ascii").truth(), a.get(3, "sort_keys").truth(), {}, ", ", ": "};
    if (!indent.is_absent()) {
        style.indent = indentation(indent), style.comma = ",";
    }
    if (!separators.is_absent()) {
        style.comma = item_of(separators, 0).text(), style.colon = item_of(separators, 1).text();
    }
    return to_json(x, style);
}

Value or_default(const Value &x, const Arguments &a) {
    const bool missing = x.is<Undefined>() || (a.get(1, "boolean").truth() && !x.truth());
    return missing ? a.get(0, "default_value", "") : x;
}

Value reversed(const Value &x) {
    return slice_of(x.is<std::string>() ? x : x.items(), nullptr, nullptr, -1);
}

const Builtin FILTERS[] = {
    JLCM_BUILTIN("trim", call_method(x.str(), "strip", a)),
    JLCM_BUILTIN("length", x.items().size()),
    JLCM_BUILTIN("count", x.items().size()),
    JLCM_BUILTIN("string", x.str()),
    JLCM_BUILTIN("safe", x.str()),
    JLCM_BUILTIN("escape", escaped(x.str())),
    JLCM_BUILTIN("e", escaped(x.str())),
    JLCM_BUILTIN("default", or_default(x, a)),
    JLCM_BUILTIN("d", or_default(x, a)),
    JLCM_BUILTIN("tojson", json_of(x, a)),
    JLCM_BUILTIN("upper", call_method(x.str(), "upper")),
    JLCM_BUILTIN("lower", call_method(x.str(), "lower")),
    JLCM_BUILTIN("capitalize", call_method(x.str(), "capitalize")),
    JLCM_BUILTIN("title", title_filter(x.str())),
    JLCM_BUILTIN(
        "replace",
        call_method(x.str(), "replace",
                    {{a.get(0, "old").str(), a.get(1, "new").str(), a.get(2, "count")}, {}})),
    JLCM_BUILTIN("format", operate("%", x.str(), a.placed)),
    JLCM_BUILTIN("indent", indented(x, a)),
    JLCM_BUILTIN("int", as_number(x, a.get(0, "default", 0), true)),
    JLCM_BUILTIN("float", as_number(x, a.get(0, "default", 0.0), false)),
    JLCM_BUILTIN("abs", operate("*", x, x < 0 ? -1 : 1)),
    JLCM_BUILTIN("list", x.items()),
    JLCM_BUILTIN("items", x.is<Undefined>() ? List() : call_method(x, "items")),
    JLCM_BUILTIN("first", first_of(x.items())),
    JLCM_BUILTIN("last", first_of(reversed(x).items())),
    JLCM_BUILTIN("reverse", reversed(x)),
    JLCM_BUILTIN("join", join_filter(x, a)),
    JLCM_BUILTIN("sum", total(x, a)),
    JLCM_BUILTIN("min", extreme(x, a, false)),
    JLCM_BUILTIN("max", extreme(x, a, true)),
    JLCM_BUILTIN("unique", unique(x, a)),
    JLCM_BUILTIN("sort", sorted(x.items(), a.get(0, "reverse"), a.get(1, "case_sensitive"),
                                a.get(2, "attribute"))),
    JLCM_BUILTIN("dictsort", sorted(call_method(x, "items").items(), a.get(2, "reverse"),
                                    a.get(0, "case_sensitive"), int(a.get(1, "by") == "value"))),
    JLCM_BUILTIN("map", mapped(x, a)),
    JLCM_BUILTIN("select", selected(x, a, false, true)),
    JLCM_BUILTIN("reject", selected(x, a, false, false)),
    JLCM_BUILTIN("selectattr", selected(x, a, true, true)),
    JLCM_BUILTIN("rejectattr", selected(x, a, true, false)),
};

bool is_iterable(const Value &x) {
    return x.is<std::string>() || x.is<List>() || x.is<Dict>() || x.is<Undefined>();
}

const Builtin TESTS[] = {
    JLCM_BUILTIN("defined", !x.is<Undefined>()),
    JLCM_BUILTIN("undefined", x.is<Undefined>()),
    JLCM_BUILTIN("none", x.is<std::nullptr_t>()),
    JLCM_BUILTIN("string", x.is<std::string>()),
    JLCM_BUILTIN("mapping", x.is<Dict>()),
    JLCM_BUILTIN("iterable", is_iterable(x)),
    JLCM_BUILTIN("sequence", is_iterable(x)),
    JLCM_BUILTIN("callable", x.is<Function>() || x.is<Undefined>()),
    JLCM_BUILTIN("boolean", x.is<bool>()),
    JLCM_BUILTIN("true", x.is<bool>() && x.truth()),
    JLCM_BUILTIN("false", x.is<bool>() && !x.truth()),
    JLCM_BUILTIN("number", x.is_number()),
    JLCM_BUILTIN("integer", x.is<int64_t>()),
    JLCM_BUILTIN("float", x.is<double>()),
    JLCM_BUILTIN("even", operate("%", x, 2) == 0),
    JLCM_BUILTIN("odd", operate("%", x, 2) == 1),
    JLCM_BUILTIN("divisibleby", operate("%", x, a.get(0, "num")) == 0),
    JLCM_BUILTIN("sameas", x == a.get(0, "other") && x.is<bool>() == a.get(0, "other").is<bool>()),
};

// The tests that are operators by another name.
constexpr std::pair<Text, Text> COMPARISONS[] = {
    {"eq", "=="},      {"equalto", "=="},    {"ne", "!="}, {"lt", "<"},  {"le", "<="},
    {"lessthan", "<"}, {"greaterthan", ">"}, {"gt", ">"},  {"ge", ">="}, {"in", "in"},
};

Value range(const Arguments &a) {
    const bool counts = a.placed.size() == 1;
    const Value stop = a.get(!counts, "stop"), step = a.get(2, "step", 1);
    List items;
    for (Value at = counts ? 0 : a.get(0, "start").integer(); step < 0 ? stop < at : at < stop;
         at = operate("+", at, step)) {
        if (items.size() == MAX_ITEMS) {
            fail("the template asks for too long a range");
        }
        items.push_back(at);
    }
    return items;
}

Dict dict(const Arguments &a) {
    Dict entries = a.get(0, "", Dict()).as<Dict>("a dict");
    for (const auto &[name, value] : a.named) {
        put(entries, name, value);
    }
    return entries;
}

Value format_time(const std::string &format, std::time_t now) {
    std::tm parts;
    char text[256];
    gmtime_r(&now, &parts);
    return Text(text, std::strftime(text, sizeof text, format.c_str(), &parts));
}

} // namespace

Value apply_filter(const std::string &name, const Value &subject, const Arguments &arguments) {
    const Builtin *filter = find(FILTERS, name);
    if (!filter) {
        fail("the apps lack the filter " + name);
    }
    return filter->call(subject, arguments);
}

bool passes_test(const std::string &name, const Value &subject, const Arguments &arguments) {
    for (const auto &[word, sign] : COMPARISONS) {
        if (name == word || name == sign) {
            return operate(sign, subject, arguments.get(0, "other")).truth();
        }
    }
    const Builtin *test = find(TESTS, name);
    if (!test) {
        fail("the apps lack the test " + name);
    }
    return test->call(subject, arguments).truth();
}

Dict globals(int64_t now) {
    using Call = const Arguments &;
    return {
        {"tools", nullptr},
        {"documents", nullptr},
        {"range", Function(range)},
        {"dict", Function(dict)},
        {"namespace", Function([](Call a) { return std::make_shared<Dict>(dict(a)); })},
        {"raise_exception", Function([](Call a) -> Value { fail(a.get(0, "message").str()); })},
        {"strftime_now", Function([now](Call a) {
             return format_time(a.get(0, "format").text(), static_cast<std::time_t>(now));
         })},
    };
}

} // namespace jlcm
