// A value of JSON or of a template. It behaves as Python's would.
#pragma once

#include <functional>
#include <memory>
#include <variant>

#include "unicode.h"

namespace jlcm {

class Value;
struct Arguments;

struct Undefined {
    std::string name;
};
using List = std::vector<Value>;
using Dict = std::vector<std::pair<Value, Value>>; // In the order of insertion.
using Function = std::function<Value(const Arguments &)>;
// The one thing that a template can change.
using Namespace = std::shared_ptr<Dict>;

class Value {
  public:
    Value() = default;
    Value(Undefined missing) : held_(std::move(missing)) {}
    Value(std::nullptr_t) : held_(nullptr) {}
    Value(bool flag) : held_(flag) {}
    template <typename Number, std::enable_if_t<std::is_integral_v<Number>, int> = 0>
    Value(Number number) : held_(static_cast<int64_t>(number)) {}
    Value(double number) : held_(number) {}
    Value(std::string text) : held_(std::move(text)) {}
    Value(Text text) : held_(std::string(text)) {}
    Value(const char *text) : held_(std::string(text)) {}
    Value(List items);
    Value(Dict entries);
    Value(Function function);
    Value(Namespace entries) : held_(std::move(entries)) {}

    template <typename Type> const Type *get() const {
        if constexpr (std::is_same_v<Type, List> || std::is_same_v<Type, Dict> ||
                      std::is_same_v<Type, Function>) {
            const auto *shared = std::get_if<std::shared_ptr<const Type>>(&held_);
            return shared ? shared->get() : nullptr;
        } else {
            return std::get_if<Type>(&held_);
        }
    }
    template <typename Type> bool is() const {
        return get<Type>() != nullptr;
    }
    template <typename Type> const Type &as(const char *wanted) const {
        const Type *found = get<Type>();
        return found ? *found : (refuse(wanted), *found);
    }
    [[noreturn]] void refuse(const char *wanted) const;

    const std::string &text() const {
        return as<std::string>("a string");
    }
    bool is_integer() const {
        return is<int64_t>() || is<bool>();
    }
    bool is_number() const {
        return is_integer() || is<double>();
    }
    bool is_absent() const {
        return is<Undefined>() || is<std::nullptr_t>();
    }
    int64_t integer() const;
    double number() const;
    bool truth() const;
    // What a loop over it sees.
    List items() const;
    // A dict's or a namespace's entry, or else undefined.
    Value operator[](const Value &key) const;
    std::string str() const;
    std::string repr() const;

    bool operator==(const Value &other) const;
    bool operator<(const Value &other) const;

  private:
    std::variant<Undefined, std::nullptr_t, bool, int64_t, double, std::string,
                 std::shared_ptr<const List>, std::shared_ptr<const Dict>,
                 std::shared_ptr<const Function>, Namespace>
        held_;
};

const Value *find(const Dict &entries, const Value &key);
void put(Dict &entries, const Value &key, const Value &value);

struct Arguments {
    List placed;
    Dict named;

    // The argument with this place or name.
    Value get(size_t place, const char *name, const Value &otherwise = {}) const;
};

} // namespace jlcm
