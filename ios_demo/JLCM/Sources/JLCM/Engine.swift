/// A model in its runtime, with its state.
protocol Engine: AnyObject {
    /// The runtime, in words for people.
    var summary: String { get }

    /// Runs at most one prefill chunk of tokens, and returns the logits after the last of them.
    /// Cached entries from `position` on, and at position 0 all state, must have no effect.
    func run(_ tokens: [Int], at position: Int) throws -> [Float]
}

/// Knows which tokens an engine has seen, so that a turn pays only for its new ones.
final class TokenCache {
    let engine: any Engine
    private let limits: Limits
    private var tokens: [Int] = []

    init(engine: any Engine, limits: Limits) {
        self.engine = engine
        self.limits = limits
    }

    /// How many of `ids` need not run again. The last always does, for its logits.
    func reusable(of ids: [Int]) -> Int {
        let shared = zip(ids.dropLast(), tokens).prefix(while: { $0.0 == $0.1 }).count
        // State that has overwritten its past can only go on, or go back to the start.
        let rewinds = tokens.count <= limits.rewindsUntil ?? limits.context
        return shared == tokens.count || rewinds ? shared : 0
    }

    /// The logits after `ids`, or nil if `shouldStop` said so first. It is asked before each chunk.
    func logits(after ids: [Int], shouldStop: () -> Bool) throws -> [Float]? {
        try limits.admit(ids)
        tokens = Array(ids.prefix(reusable(of: ids)))
        var last: [Float] = []
        while tokens.count < ids.count {
            if shouldStop() { return nil }
            let before = tokens
            let chunk = Array(ids.dropFirst(before.count).prefix(limits.prefillChunk))
            clear()  // A step that fails may have changed any of the state.
            last = try engine.run(chunk, at: before.count)
            guard last.count == limits.vocabSize, last.allSatisfy(\.isFinite) else {
                throw ChatError(
                    "The model overflowed on this text. Export it with --to onnx --kv-bits 32.")
            }
            tokens = before + chunk
        }
        return last
    }

    func clear() {
        tokens = []
    }
}

extension Limits {
    func admit(_ ids: [Int]) throws {
        guard !ids.isEmpty, ids.count <= context, ids.allSatisfy((0..<vocabSize).contains) else {
            throw ChatError("The model cannot read the tokens of this text. Reword it.")
        }
    }
}
