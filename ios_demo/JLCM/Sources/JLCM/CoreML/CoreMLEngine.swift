/// A function of a Core ML package, loaded on one compute unit.
protocol Predictor {
    /// What Core ML keeps between the calls of a function that declares states.
    func makeState() throws -> AnyObject
    func predict(_ inputs: [String: Tensor], state: AnyObject?) throws -> [String: Tensor]
}

/// A Core ML bundle: the embedding, the blocks in chunks, and the head, joined by tensors' names.
final class CoreMLEngine: Engine {
    private typealias Function = (declared: CoreMLFunction, loaded: any Predictor)
    /// The embedding and the chunks, for a fixed number of tokens.
    private typealias Pass = (tokens: Int, functions: [Function])

    let summary: String
    private let prefill: Pass
    private let decode: Pass
    private let head: Function
    /// For each function, shared by its two passes.
    private var states: [AnyObject?] = []
    /// The state that Core ML does not hold for us.
    private var kept: [String: Tensor] = [:]

    init(
        _ runtime: CoreMLRuntime, unit: String, load: (CoreMLFunction) throws -> any Predictor
    ) throws {
        // Before iOS 18 one function has several jobs, and each load may hold its weights again.
        var known: [[String?]: any Predictor] = [:]
        func function(_ declared: CoreMLFunction) throws -> Function {
            let key = [declared.package, declared.function]
            let loaded = try known[key] ?? load(declared)
            known[key] = loaded
            return (declared, loaded)
        }
        func loaded(_ pass: CoreMLPass) throws -> Pass {
            try (pass.tokens, ([pass.embed] + pass.blocks).map(function))
        }
        summary = "Core ML, \(unit)"
        prefill = try loaded(runtime.prefill)
        decode = try loaded(runtime.decode)
        head = try function(runtime.decode.head)  // Only one token's logits are needed.
    }

    func run(_ tokens: [Int], at position: Int) throws -> [Float] {
        if position == 0 {
            // No mask hides a NaN, so the old state goes, and before the new is made.
            (states, kept) = ([], [:])
            states = try prefill.functions.map {
                try $0.declared.states.isEmpty ? nil : $0.loaded.makeState()
            }
        }
        let pass = tokens.count == 1 ? decode : prefill
        var values: [String: Tensor] = [:]
        for start in stride(from: 0, to: tokens.count, by: pass.tokens) {
            let part = Array(tokens[start...].prefix(pass.tokens))
            values = [:]
            for (function, state) in zip(pass.functions, states) {
                try call(function, state, on: part, at: position + start, values: &values)
            }
            try keep(values, count: part.count, at: position + start)
        }
        let hidden = try output("hidden_out", in: values)
        let last = try zeros(like: output("hidden_in", in: head.declared.inputs))
        try last.copy(slice: (tokens.count - 1) % pass.tokens, of: hidden, to: 0, axis: 1)
        values["hidden_out"] = last
        try call(head, nil, on: [0], at: 0, values: &values)
        let logits = try output("logits", in: values)
        let first = try Tensor(logits.type, shape: [1, 1] + logits.shape.suffix(1))
        try first.copy(slice: 0, of: logits, to: 0, axis: 1)
        return first.floats
    }

    /// Gives a function what it declares, and adds its outputs to the `values` of this pass.
    private func call(
        _ function: Function, _ state: AnyObject?, on tokens: [Int], at position: Int,
        values: inout [String: Tensor]
    ) throws {
        let integers = ["tokens": tokens, "position": [position], "count": [tokens.count]]
        var inputs: [String: Tensor] = [:]
        for (name, declared) in function.declared.inputs {
            if let given = integers[name] {
                inputs[name] = try Tensor(.int32, shape: declared.shape, holding: given)
            } else if name == "hidden_in" {
                // One function may be both the embedding and the head.
                inputs[name] = try values["hidden_out"] ?? zeros(like: declared)
            } else if let earlier = values[name] {
                inputs[name] = earlier
            } else {
                kept[name] = try kept[name] ?? zeros(like: declared)
                inputs[name] = kept[name]
            }
        }
        try values.merge(function.loaded.predict(inputs, state: state)) { _, latest in latest }
    }

    /// Updates the arrays that we keep, after a pass over `count` real tokens.
    private func keep(_ values: [String: Tensor], count: Int, at position: Int) throws {
        for (name, array) in kept {
            if let new = values["new_\(name)"], array.shape.count > 2 {
                for token in 0..<count {
                    let place = (position + token) % array.shape[2]
                    try array.copy(slice: token, of: new, to: place, axis: 2)
                }
            }
            kept[name] = values["next_\(name)"] ?? array
        }
    }
}

private func zeros(like declared: TensorType) throws -> Tensor {
    try Tensor(declared.type, shape: declared.shape)
}

private func output<Value>(_ name: String, in values: [String: Value]) throws -> Value {
    guard let value = values[name] else {
        throw ChatError("The Core ML model has no \(name). Export the bundle again.")
    }
    return value
}
