// What a template can do to values. Whatever is missing here fails by name when it is used.
#pragma once

#include "value.h"

namespace jlcm {

// Python's part, in jinja_objects.cpp.
Value operate(Text sign, const Value &left, const Value &right);
Value item_of(const Value &subject, const Value &key);      // subject[key]
Value attribute_of(const Value &subject, const Value &key); // subject.key
Value slice_of(const Value &subject, const Value &start, const Value &stop, const Value &step);
Value call_method(const Value &subject, const char *name, const Arguments &arguments = {});

// Jinja's and transformers' part, in jinja_builtins.cpp.
Value apply_filter(const std::string &name, const Value &subject, const Arguments &arguments);
bool passes_test(const std::string &name, const Value &subject, const Arguments &arguments);
Dict globals(int64_t now);

// The most that a range or a repetition may hold, as in Jinja's sandbox.
constexpr int64_t MAX_ITEMS = 100000;

// An entry in a table of methods, filters or tests, given its subject x and its arguments a.
#define JLCM_BUILTIN(name, ...)                                                                    \
    {name, []([[maybe_unused]] const Value &x, [[maybe_unused]] const Arguments &a) -> Value {     \
         return __VA_ARGS__;                                                                       \
     }}

struct Builtin {
    Text name;
    Value (*call)(const Value &, const Arguments &);
};

template <size_t count> const Builtin *find(const Builtin (&table)[count], Text name) {
    for (const Builtin &builtin : table) {
        if (builtin.name == name) {
            return &builtin;
        }
    }
    return nullptr;
}

} // namespace jlcm
