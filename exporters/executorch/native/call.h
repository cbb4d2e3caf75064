// What every operator needs from ExecuTorch: checked arguments, scratch and threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <iterator>

#include <executorch/runtime/core/evalue.h>
#include <executorch/runtime/core/exec_aten/util/tensor_util.h>
#include <executorch/runtime/kernel/kernel_runtime_context.h>
#include <executorch/runtime/kernel/operator_registry.h>
#include <executorch/runtime/kernel/thread_parallel_interface.h>

#include "jlcm.h"

// Operators return what is wrong with their arguments, or null.
#define JLCM_REQUIRE(condition)                                                                    \
    do {                                                                                           \
        if (!(condition)) {                                                                        \
            return "expected " #condition;                                                         \
        }                                                                                          \
    } while (false)

namespace jlcm {

using executorch::aten::ScalarType;
using executorch::aten::Tensor;
using executorch::runtime::EValue;
using Context = executorch::runtime::KernelRuntimeContext;
using Stack = executorch::runtime::Span<EValue *>;

// `kinds` has a letter an argument: tensor, optional tensor, int, double or bool.
inline bool matches(Stack stack, const char *kinds) {
    for (const EValue *value : stack) {
        const char kind = *kinds++;
        const bool tensor = value->isTensor() &&
                            (value->toTensor().const_data_ptr() || value->toTensor().numel() == 0);
        if (!((kind == 't' && tensor) || (kind == 'o' && (tensor || value->isNone())) ||
              (kind == 'i' && value->isInt()) || (kind == 'd' && value->isDouble()) ||
              (kind == 'b' && value->isBool()))) {
            return false;
        }
    }
    return *kinds == '\0';
}

inline bool is(const Tensor &x, ScalarType type) {
    return x.scalar_type() == type;
}

inline size_t count(const Tensor &x) {
    return x.numel();
}

// The last axis of a float tensor, or 0 for any other tensor.
inline size_t width(const Tensor &x) {
    return is(x, ScalarType::Float) && x.dim() > 0 ? x.size(x.dim() - 1) : 0;
}

// Give a float output the first `axes` sizes of `like`, and then one of `last`.
inline bool resize(Tensor &out, const Tensor &like, size_t axes, size_t last) {
    executorch::aten::SizesType sizes[executorch::runtime::kTensorDimensionLimit];
    if (!is(out, ScalarType::Float) || axes >= std::size(sizes) || last > INT32_MAX) {
        return false;
    }
    std::copy_n(like.sizes().begin(), axes, sizes);
    sizes[axes] = last;
    return executorch::runtime::resize_tensor(out, {sizes, axes + 1}) ==
           executorch::runtime::Error::Ok;
}

// Memory that lasts until the operator returns, or null.
template <class T> T *temporary(Context &context, size_t items) {
    const auto memory = context.allocate_temp(std::max<size_t>(items, 1) * sizeof(T), 64);
    return memory.ok() ? static_cast<T *>(memory.get()) : nullptr;
}

inline size_t threads() {
    return std::max<int64_t>(executorch::extension::get_thread_count(), 1);
}

// Run body(task) for each task. Workers take the next one, so fast cores do more.
template <class Body> void share(size_t tasks, size_t workers, const Body &body) {
    std::atomic<size_t> next{0};
    const auto work = [&](int64_t, int64_t) {
        for (size_t task; (task = next.fetch_add(1, std::memory_order_relaxed)) < tasks;) {
            body(task);
        }
    };
    if (std::min(tasks, workers) < 2) {
        work(0, 1);
    } else {
        executorch::extension::parallel_for(0, std::min(tasks, workers), 1, work);
    }
}

inline jlcm_pool thread_pool() {
    const auto run = [](void *, size_t tasks, jlcm_task task, void *arg) {
        share(tasks, threads(), [&](size_t index) { task(arg, index); });
    };
    return {run, nullptr, threads()};
}

inline const char *fault_of(jlcm_status status) {
    return status == JLCM_OK ? nullptr : jlcm_status_message(status);
}

template <const char *(*Operator)(Context &, Stack)> void kernel(Context &context, Stack stack) {
    if ([[maybe_unused]] const char *fault = Operator(context, stack)) {
        ET_LOG(Error, "jlcm: %s", fault);
        context.fail(executorch::runtime::Error::InvalidArgument);
    }
}

} // namespace jlcm
